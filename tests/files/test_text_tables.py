"""A table gives the same numbers however it was saved, or a message that names the cause."""

import gzip

import numpy as np
import pytest

from cfquant.files import containers, text_files
from cfquant.files.containers import open_variables

REAL = np.array([[-101.5, 0.25, 1200.75], [3e-7, -2, 8.125]])
COMPLEX = np.array([[1.5 + 2j, -3e-7 - 0.25j], [4.5, 2.5j]])
CLEAN = "-101.5,0.25,1200.75\n3e-07,-2,8.125\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def table(tmp_path):
    def read(content, decimal=None):
        (path := tmp_path / "table").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        with open_variables(path, decimal) as variables:
            return variables["array"].whole()

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.replace(",", gap) for gap in (",", ", ", ";", "\t", " ", "   ", " | ")),
        *(EUROPEAN.replace(";", gap) for gap in (";", "\t", " ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,,\n")),
        CLEAN.encode("utf-8-sig"),
        pytest.param(gzip.compress(CLEAN.encode(), mtime=0), id="gzip"),
        ("Dämpfung in dB\n" + EUROPEAN).encode("cp1252"),
        "sep=;\n" + EUROPEAN,
        "Gains of run 7, 2026\n\nAP 1,AP 2,AP 3\n(dB),(dB),(dB)\n" + CLEAN + "Source: a study\n",
        "# made by savetxt\n% and MATLAB\n" + CLEAN.replace("-", "−"),
        "0,1,2\n" + CLEAN,
        ",0,1,2\n0,-101.5,0.25,1200.75\n1,3e-07,-2,8.125\n",
        "user,a,b,c\n7,-101.5,0.25,1200.75\n9,3e-07,-2,8.125\n",
        '"a","b","c"\n"u1",-101.5,0.25,"1,200.75"\n"u2",3D-07,-2,8.125\n',
        '"-101,5","0,25","1.200,75"\n"3E-07","-2","8,125"\n',
        "a,b,c,user\n3e-07,-2,8.125,2\n-101.5,0.25,1200.75,1\n",
        "UE1,3e-07,-2,8.125\nUE0,-101.5,0.25,1200.75\n",
        "c3,c1,c2\n(dB),(dB),(dB)\n1200.75,-101.5,0.25\n8.125,3e-07,-2\n",
        "AP3,AP1,AP2\n1200.75,-101.5,0.25\n8.125,3e-07,-2\n",
    ],
)
def test_real_tables(content, table):
    np.testing.assert_array_equal(table(content), REAL)


@pytest.mark.parametrize(
    "content",
    [
        "1.5+2i,-3e-07-0.25i\n4.5+0i,0+2.5i",
        " (1.5e+00+2.0e+00j)  (-3.0e-07+-2.5e-01j)\n (4.5+0j)  (0+2.5j)",
        "   1.5000 + 2.0000i  -3e-7 - 0.2500i\n   4.5000 + 0.0000i   0.0000 + 2.5000i",
        "(1.5,2) (-3e-07,-0.25)\n(4.5,0) (0,2.5)",
        "(1.5, 2),(-3e-07, -0.25)\n(4.5, 0),(0, 2.5)",
        "1,5+2i;-3E-07-0,25i\n4,5;2,5i",
        "1.5 + 2*I,-3*^-7 - 0.25*I\n4.5,2.5*I",
        "1.5+j2\t-3e-7-j0.25\n4.5\tj2.5",
        "1.5 + 2.0im\t-3.0e-7 - 0.25im\n4.5 + 0.0im\t0.0 + 2.5im",
        "h1_re,h1_im,h2_re,h2_im\n1.5,2,-3e-7,-0.25\n4.5,0,0,2.5",
        "h2_im,h2_re,h1_im,h1_re\n[V],[V],[V],[V]\n-0.25,-3e-7,2,1.5\n2.5,0,0,4.5",
        "ap,user,h\n1,1,1.5+2i\n1,2,-3e-7-0.25i\n2,2,2.5i\n2,1,4.5".replace(",h", ",array"),
    ],
)
def test_complex_tables(content, table):
    np.testing.assert_array_equal(table(content), COMPLEX)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1.5,2\n3,4,5\n6,7\n", "line 1 has 2 cells, but line 2 has 3"),
        ("1.5,2x,3\n4,5,6\n", "line 1, column 2 holds '2x'"),
        ("1.5,2,3\n#DIV/0!,5,6\n", "line 2, column 1 holds '#DIV/0!'"),
        ("#REF!\n5.5\n6\n", "line 1, column 1 holds '#REF!'"),
        ("1.5,(2.5),3\n4,5,6\n", r"'\(2.5\)'"),
        ("1.5,1_000,3\n4,5,6\n", "'1_000'"),
        ("2 W\n300 mW\n", "the unit 'W'"),
        ("1,5;2.5\n3;4\n", "'2.5', which is not a number with a decimal comma"),
        ("1,234\t2,500\n3,125\t4,750\n", "decimals or thousands; add --decimal"),
        ("1,5\n2,5\n", "one number or two; add --decimal"),
        ("a,1.5,2\nb,3,4\nTotal,4.5,6\n", "line 3 is a 'Total' row"),
        ("user,ap,h\n1,1,5\n1,2,6\n1,1,7\n", "line 4 repeats"),
        *((CLEAN.encode(code), "save it as UTF-8") for code in ("utf-16", "utf-32")),
        ("AP,power (µW)\n1,30.5\n2,20\n".encode("cp1252"), "unit in its header is not UTF-8"),
        ("1\xa0200,5;2\n3;4\n".encode("cp1252"), "line 1, column 1"),
        ("1.5\t2\t3\n–4.5\t5\t6\n".encode("cp1252"), "line 2, column 1"),
        ("–1.5\n2.5\n3\n".encode("cp1252"), "line 1, column 1"),
        ("just words\n", "no table of numbers"),
        ("[[1, 2], [3, 4]]", "JSON"),
    ],
)
def test_a_doubtful_table_is_refused(content, cause, table):
    with pytest.raises(ValueError, match=cause):
        table(content)


@pytest.mark.parametrize(
    ("above", "unit"),
    [
        ("AP,POWER (DBM)", "dBm"),
        ("Powers of 1 to 2 W\nap,p_dbm", "dBm"),
        ("AP,power\n,[w]", "W"),
        ("AP,w", ""),
        ("AP,Power (D Bm)", "dBm"),
        ("x,power in mW", "mW"),
    ],
)
def test_the_unit_of_a_column(above, unit):
    assert text_files.from_text(f"{above}\n1,30.5\n2,20\n", None)["array"].units == unit


def test_the_decimal_mark_can_be_told(table):
    assert table("1,5\n2,5\n", "comma").tolist() == [[1.5], [2.5]]
    assert table("1,5\n2,5\n", "point").tolist() == [[1, 5], [2, 5]]
    assert table("1,234\t2,500\n", "point").tolist() == [[1234, 2500]]


def test_masks_and_gaps_lose_no_row(table):
    assert table("0,1\n1,0\n1,1\n").shape == (3, 2)
    assert np.isnan(table(",0,1\n0,1,1\n1,1,0\n1,0,0\n")).tolist()[0] == [True, False, False]
    assert np.isnan(table("a,b,c\n1.5,NA,\n2.5,3,\n")).sum() == 3


def test_the_limits_hold(table, monkeypatch):
    monkeypatch.setattr(text_files, "MOST_CELLS", 5)
    for content in (CLEAN, CLEAN.replace(",", " ")):
        with pytest.raises(ValueError, match="over 5 cells"):
            table(content)
    monkeypatch.setattr(containers, "MOST_TEXT_BYTES", 2**20)
    for pack in (bytes, gzip.compress):
        with pytest.raises(ValueError, match="over 1 MiB"):
            table(pack(b"1 " * 2**20))
