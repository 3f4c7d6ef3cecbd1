"""The site builds with no broken link, and has an entry for every public name."""

import re
import subprocess
import sys

import pytest
from sphinx.util.inventory import InventoryFile

import cfquant
import cfquant.training
from cfquant.cli.options import build_parser
from cfquant.evaluate.leaderboard.entry import stored_entries
from cfquant.evaluate.leaderboard.tracks import TRACKS
from cfquant.networks.head import FEATURES, OUTPUTS
from cfquant.networks.unrolled import TWEAKS
from tests.support import ROOT

MODULES = {"": cfquant, "steps.": cfquant.steps, "oran.": cfquant.oran}
MODULES["training."] = cfquant.training


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def test_the_site_builds_and_is_whole(tmp_path):
    """With the words of `make docs`, which make a warning fail."""
    words = re.search(r"sphinx-build (.*) build/site", text_of("Makefile"))[1].split()
    command = [sys.executable, "-m", "sphinx", *words, tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    listed = InventoryFile.loads((tmp_path / "objects.inv").read_bytes(), uri="").data
    entries = {name for kind in listed if kind.startswith("py:") for name in listed[kind]}
    public = {f"cfquant.{start}{name}" for start, one in MODULES.items() for name in one.__all__}
    assert public - entries == {"cfquant.steps", "cfquant.oran"}  # whose own names are there
    assert "<mfrac>" in (tmp_path / "docs/shaped.html").read_text(encoding="utf-8")
    assert "fronthaul" in (tmp_path / "searchindex.js").read_text(encoding="utf-8")
    assert (tmp_path / "index.html").exists()


def test_the_plain_pages_name_all_that_they_list():
    def shown(page):
        return set(re.findall(r"`([\w.]+)`", text_of(page)))

    public = {*cfquant.__all__, *(f"training.{name}" for name in cfquant.training.__all__)}
    assert public <= shown("docs/api.md")
    assert {*FEATURES, *OUTPUTS, *TWEAKS} <= shown("docs/network.md")
    commands = build_parser()._subparsers._group_actions[0].choices
    assert set(commands) <= shown("docs/commands.md")


def test_the_pages_that_the_code_names_exist():
    sources = [x for folder in ("cfquant", "benchmarks") for x in (ROOT / folder).rglob("*.py")]
    named = {page for path in sources for page in re.findall(r"docs/\w+\.md", text_of(path))}
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []


@pytest.mark.parametrize("name", ["shaped", "learned", "learned-paper", "bcd"])
def test_the_readmes_figures_are_the_leaderboards(name):
    entries = {entry.name: entry for entry in stored_entries(TRACKS["paper"])}
    ours, rivals = (
        [row["sum_se"] for row in entries[one].rows if row["budget"] == 1024]
        for one in (name, "shaped")
    )
    cells = " | ".join(f"{x:.1f} ({x / y:.3f})" for x, y in zip(ours, rivals, strict=True))
    assert f"`{name}` | {cells} |" in text_of("README.md")
