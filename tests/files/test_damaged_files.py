"""Seeded damage to every kind of file gives a result or one message, and never a traceback."""

import os
import random

import pytest

from cfquant.files.containers import open_variables
from cfquant.files.guesses import guess
from tests.files.cases import CASES

ROUNDS = int(os.environ.get("CFQUANT_FUZZ_ROUNDS", "25"))
PIECES = (b"\n", b",", b";", b'"', b"-", b"(", b"9" * 12, b"e999", b"\0", b"\xff" * 4, b" ", b"#")


def damaged(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 2, 5])):
        at = chance.randrange(min(len(content), chance.choice([200, 10**6])) or 1)
        piece = chance.choice([*PIECES, chance.randbytes(1), chance.randbytes(1), b""])
        length = chance.choice([len(piece)] * 6 + [0, 7, 10**6])
        content[at : at + length] = piece
    return bytes(content)


@pytest.mark.parametrize(
    "name",
    [
        "b1_sionna_cir.npz",
        "b3_quadriga_ragged.mat",
        "c1_matlab.csv",
        "c3_gains_db.csv",
        "c5_ascii.mat",
        "e1_sparse.mat",
        "e4_object_v73.mat",
        "e6_table_v7.mat",
        "g3_packed.nc",
        "o2_hdf5.mat",
        "o5_zip.mat",
        "octave_workspace.mat",
    ],
)
def test_damage(name, tmp_path):
    content, messages = (CASES / name).read_bytes(), []
    for seed in range(ROUNDS):
        (path := tmp_path / name).write_bytes(damaged(content, random.Random(seed)))
        try:
            with open_variables(path) as variables:
                guess(variables)
        except ValueError as error:
            messages.append(str(error))
    assert messages
    assert [message for message in messages if str(path) not in message] == []


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("matrix\n# ndims: 3\n 99999 99999 99999\n 1\n", "cut short"),
        ("cell\n# rows: 99999\n# columns: 99999\n", "declares"),
        ("cell\n# rows: 1\n# columns: 1\n# name: c\n# type: " * 99 + "scalar\n1\n", "nesting"),
        ("sparse matrix\n# nnz: 0\n# rows: 2\n# columns: 99999999999\n", "GiB"),
        ("matrix\n# rows: 1\n# columns: 2\n 1.5 2.2", "cut short"),
    ],
)
def test_what_an_octave_file_declares_is_not_trusted(body, message, tmp_path):
    (path := tmp_path / "h.mat").write_text(f"# name: H\n# type: {body}")
    with pytest.raises(ValueError, match=message), open_variables(path):
        pass
