"""What a file's own numbers mean is shown, or warned of."""

import pytest
import scipy.io

from tests.support import rayleigh


@pytest.mark.parametrize(("noise", "warns"), [("-10dBm", True), ("0.1", False)])
def test_powers_with_no_unit_beside_a_noise_with_one(noise, warns, cli):
    scipy.io.savemat("h.mat", {"H": rayleigh(2, 3, 4, 2).numpy(), "P": 400.0, "caps": [2, 4, 7.4]})
    words = "--axes", "sample user ap antenna", "--budget", 48, "--max-rate", "caps"
    status, output, errors = cli("design", "h.mat", *words, "--ap-power", "P", "--noise", noise)
    assert (status, "only some powers have a unit" in errors) == (0, warns)
    assert "up to 2 to 7.4 bit/s/Hz" in output
