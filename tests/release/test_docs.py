"""What the docs tell users to run must run."""

import re
import shlex

import nbclient
import nbformat
import pytest
import scipy.io

import cfquant
from tests.support import PAPER, ROOT, paper_channels

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("checkpoints/*.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize(
    "name",
    ["1_paper", "2_your_network"]
    + [
        pytest.param(x, marks=pytest.mark.slow)
        for x in ("3_training", "4_graph_head", "5_predictor")
    ],
)
def test_notebook(name, tmp_path, monkeypatch):
    monkeypatch.setenv("CFQUANT_SMALL", "1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=400)
    assert notebook.cells[-1 if name != "1_paper" else -2].outputs


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/api.md",
        "docs/steps.md",
        "docs/rounding.md",
        "docs/shaped.md",
        "docs/rates.md",
        "docs/own_parts.md",
        "docs/codec.md",
        "docs/oran.md",
        "docs/commands.md",
        "docs/bands.md",
        "docs/benchmark.md",
        "docs/uncertainty.md",
    ],
)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert names["se"].isfinite().all()


def test_the_worked_example(cli, tmp_path):
    book = paper_channels(6).numpy().conj().transpose(2, 3, 0, 1).reshape(64, 6, 16)
    scipy.io.savemat("book.mat", {"H": book / (1000 * PAPER["noise"]) ** 0.5, "N": 4, "L": 16})
    for command in "".join(blocks("docs/matlab.md", "sh")).replace("\\\n", "").splitlines():
        if "book.mat" in command or "decode" in command:
            assert cli(*shlex.split(command)[1:])[0] == 0, command
    assert {"result.mat", "summary.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_api_page_and_the_package_have_the_same_names():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    shown = set(re.findall(r"`(?:cfquant\.)?([A-Za-z]\w*)[`.(]", page))
    leading = "".join(re.findall(r"^\| (`.*?) \|", page, re.M))
    classes = {name for name in shown if re.fullmatch(r"(?:[A-Z][a-z]+)+", name)} - {"DataLoader"}
    names = classes | set(re.findall(r"`([A-Za-z]\w*)[`.]", leading))
    assert {"Forecast", "predict"} <= names <= set(cfquant.__all__) <= shown
    assert all(hasattr(cfquant, name) for name in cfquant.__all__)
