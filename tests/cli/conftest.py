import shlex

import numpy as np
import pytest

from tests.bands import BAND


@pytest.fixture
def run(cli):
    """A command as it is typed, beside a file that keeps its subcarriers outside its samples."""
    np.savez("band.npz", H=BAND.permute(2, 1, 0, 3, 4).numpy())
    return lambda line: cli(*shlex.split(line))
