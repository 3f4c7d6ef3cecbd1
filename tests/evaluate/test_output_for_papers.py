"""Names on the command line, figures for one column, and the compact table."""

import csv
import re
from pathlib import Path

import matplotlib
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text

import cfquant
from tests.support import UNIT, rayleigh

H = rayleigh(10, 3, 4, 2)
SMALL = "--samples", 4, "--users", 3, "--aps", 4, "--budgets", 48, 96, "--out", "."


@pytest.fixture(scope="module")
def result():
    methods = {f"{count} iterations": f"bcd:{count}" for count in range(1, 7)}
    methods |= {"50% R&D": "uniform-rzf", "WMMSE": "wmmse"}
    return cfquant.compare(methods, H, [12, 48, 96], **UNIT)


def test_the_command_names_its_methods(cli):
    methods, names = ("bcd", "bcd", "bcd:{seed}"), ("BCD [1]", "$x_1$ again", "-3dB, ours")
    words = "--methods", *methods, "--names", *names, "--training-seeds", 1, 2, "--style", "ieee"
    assert cli("compare", *words, *SMALL)[0] == 0
    with open("compare.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))[:3]
    assert [(x["method"].lstrip("'"), x["seeds"]) for x in rows] == list(
        zip(names, "112", strict=True)
    )
    assert "\n\\$x\\_1\\$ again & " in Path("compare_compact.tex").read_text(encoding="utf-8")
    assert b"/MediaBox [ 0 0 250.56 " in Path("compare.pdf").read_bytes()  # under 21 picas


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--methods", "bcd", "--names", "my", "method"), "2 names for 1 --methods"),
        (("--names", "mine"), "1 names for 0 --methods"),
        (("--methods", "bcd", "shaped", "--names", "a", "a"), "must all differ"),
        (("--methods", "bcd", "--names", " "), "none may be empty"),
    ],
)
def test_names_that_do_not_fit(words, cause, cli):
    status, _, errors = cli("compare", *words, *SMALL)
    assert (status, cause in errors) == (1, True)


@pytest.mark.parametrize("against", ["budget", "cdf", "time"])
def test_a_column_reads_in_grey(against, result, tmp_path):
    before = dict(matplotlib.rcParams)
    axes = result.plot(against, style="ieee")
    axes.figure.savefig(tmp_path / "figure.pdf")
    assert dict(matplotlib.rcParams) == before
    assert b"/Type3" not in (tmp_path / "figure.pdf").read_bytes()

    lines = axes.get_lines()
    assert len({line.get_marker() for line in lines}) == len(lines) == 8
    assert len({str(line._unscaled_dash_pattern) for line in lines}) == 8
    for red, green, blue in (to_rgb(line.get_color()) for line in lines):
        assert 0.299 * red + 0.587 * green + 0.114 * blue < 0.6
    texts = [text for text in axes.figure.findobj(Text) if text.get_text()]
    assert {(x.get_fontsize(), *x.get_fontfamily()) for x in texts} == {(8, "STIXGeneral")}
    assert len(axes.figure.legends[0].get_texts()) == 8


def test_a_style_is_checked_and_leaves_your_figure_alone(result):
    figure = Figure(figsize=(7, 3))
    assert result.plot(ax=figure.subplots(), style="ieee").get_legend()
    assert (figure.get_figwidth(), figure.legends) == (7, [])
    with pytest.raises(ValueError, match="style"):
        result.plot(style="nature")


def test_the_compact_table_has_a_row_for_each_method(result):
    lines = result.to_latex(compact=True).splitlines()
    header, *rows = (line.removesuffix(r" \\").split(" & ") for line in lines if " & " in line)
    assert header == [r"$B_\mathrm{tot}$", "12", "48", "96"]
    assert [row[0] for row in rows[-2:]] == [r"50\% R\&D", "WMMSE (unquantized)"]
    for row, se in zip(rows, result.se.values(), strict=True):
        assert list(map(float, row[1:])) == pytest.approx(se.sum(-1).mean(-1).tolist(), abs=0.051)
    notes = "\n".join(line for line in lines if "multicolumn" in line)
    widest = max(one.margin for name in result.se for one in result.sum_se(name))
    assert widest <= float(re.search(r"\\pm\$([\d.]+) at 95", notes)[1]) < widest + 0.1
    assert r"50\% R\&D: up to 100\% unserved users" in notes  # 12 is half a bit


def test_the_compact_table_says_what_was_charged():
    capped = cfquant.compare({"a": "shaped"}, H, [48], max_rate=2, pilots=1, coherence=4, **UNIT)
    for note in ("A user's SE is capped at 2.}", "1 pilots in 4 symbols are charged.}"):
        assert note in capped.to_latex(compact=True)


def test_a_tracks_compact_table_keeps_the_strongest_rival():
    text = cfquant.benchmark({"mine": "uniform-rzf"}, "capped").to_latex(compact=True)
    fixed = re.findall(r"^(.*?) & ", text.split("matched quantizer")[0], re.M)
    assert {"mine", "bcd", "shaped", "shaped+fair", "learned"} <= set(fixed)
    assert not any("learned-3" in name for name in fixed)
    assert "capped at 7.4" in text
    assert r"\footnotesize Track capped, matched quantizer." in text


def by_steps(channel, budget, **problem):
    return cfquant.BCD(1, quantizer="matched")(channel, budget, **problem)


@pytest.mark.parametrize("mine", [by_steps, cfquant.Unrolled(1, rounds=1, quantizer="matched")])
def test_rivals_take_the_quantizer_of_your_method(mine):
    methods = {"rival": "shaped", "network": "learned", "mine": mine}
    found, asked = (
        cfquant.compare(methods, H, [48], quantizer=x, **UNIT) for x in (None, "matched")
    )
    assert all(found.se[name].equal(asked.se[name]) for name in methods)
    assert "The quantizer is matched" in found.to_latex(compact=True)


def test_the_command_does_so_for_weights_and_keeps_a_named_one(cli):
    cfquant.Unrolled(1, rounds=1, quantizer="matched").save("mine.safetensors")
    output = cli("compare", "--methods", "bcd", "bcd+fixed", "learned:mine.safetensors", *SMALL)[1]
    with open("compare.csv", encoding="utf-8") as file:
        assert [x["scheme"] for x in csv.DictReader(file)][:3] == ["matched", "fixed", "matched"]
    assert "Quantizers differ" in output


def test_a_fair_method_is_shown_by_its_own_measure():
    result = cfquant.compare({"sum": "shaped", "fair": "shaped+fair"}, H, [12], **UNIT)
    means = [
        ((x[0].double() + 0.01).log().mean(-1).exp() - 0.01).mean() for x in result.se.values()
    ]
    assert result.metrics["geometric_mean"]["fair"][0].value == pytest.approx(float(means[1]))
    assert f"| {means[1] / means[0]:.3f} ± " in repr(result).splitlines()[-1]
