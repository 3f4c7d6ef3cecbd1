"""What the docs tell users to type must run."""

import functools
import json
import re
import shlex
import subprocess
import sys
import urllib.request
from pathlib import Path

import lightning
import numpy as np
import pytest
import scipy.io

from tests.support import PAPER, ROOT, paper_channels

WHOLE = ("README.md", "docs/tutorial.md")  # every block runs, and at its full size
GUIDES = [f"docs/{name}.md" for name in ("matlab", "learning", "own_head", "steps", "comparing")]
SMALLER = {
    "train": "--trainer.max_steps 2 --trainer.num_sanity_val_steps 0 --data.validation_size 2",
    "compare": "--samples 4",
    "benchmark": "--quick",
    "paper": "--setups 2 --realizations 2 --budgets 512 1024 --ap-counts 4",
}


def blocks(page):
    return re.findall(r"```(\w*)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
WITH_PYTHON = sorted(
    name
    for name in (page.relative_to(ROOT).as_posix() for page in PAGES)
    if "python" in dict(blocks(name))
)


def run_python(code, names):
    """A line that prints, and says "about" a number, must print that to within 4%."""

    def checked(*values):
        line = code.splitlines()[sys._getframe(1).f_lineno - 1]
        if about := re.search(r"# about (\d+)", line):
            assert float(values[0]) == pytest.approx(int(about[1]), rel=0.04), line
        print(*values)

    names["print"] = checked
    exec(code, names)


def run_command(line, cli, is_whole):
    program, *words = shlex.split(line, comments=True)
    if program == "make":
        run_make(words, cli)
    elif program == "tensorboard":
        assert "1_se_vs_budget" in served_images(words)
    else:
        assert program == "cfquant"
        status, _, errors = cli(*words, *SMALLER.get(words[0], "").split() * (not is_whole))
        assert status == 0, errors


def run_make(words, cli):
    """Its installation and its tests are what is running now, so only its commands are run."""
    planned = subprocess.check_output(["make", "--dry-run", *words], cwd=ROOT, text=True)
    last = Path(planned.split("\nmake")[0].splitlines()[-1]).name
    if last.startswith("cfquant") and words != ["test"]:
        run_command(last, cli, is_whole=False)
    else:
        assert "bin/pytest" in planned


def served_images(words):
    """The tags that a real TensorBoard shows."""
    command = [sys.executable, "-m", "tensorboard.main", *words, "--port", "0"]
    command += ["--host", "127.0.0.1", "--load_fast", "false", "--reload_task", "blocking"]
    command += ["--reload_interval", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            said = (re.search(r"at (http://127\S+)", line) for line in server.stderr)
            address = next(filter(None, said))[1]
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"{address}data/plugin/images/tags", timeout=60) as reply:
                return {tag for tags in json.load(reply).values() for tag in tags}
        finally:
            server.kill()


def users_files():
    """Those that a reader is taken to have."""
    channel = paper_channels(6).numpy()
    book = channel.conj().transpose(2, 3, 0, 1).reshape(64, 6, 16) / (1000 * PAPER["noise"]) ** 0.5
    scipy.io.savemat("book.mat", {"H": book, "N": 4, "L": 16})
    np.save("h.npy", channel)


def short_trainer(trainer, **settings):
    return trainer(**settings | {"max_steps": 2, "num_sanity_val_steps": 0})


@pytest.mark.parametrize("page", sorted({*WHOLE, *GUIDES, *WITH_PYTHON}))
def test_a_page_runs(page, cli, tmp_path, monkeypatch):
    if page == "docs/files.md":
        scipy.io.savemat("channels.mat", {"H": paper_channels(2).numpy().reshape(64, 2, 16)})
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "mine", None)  # so that this page's is forgotten again
    del sys.modules["mine"]
    if page not in WHOLE:
        users_files()
        monkeypatch.setattr("cfquant.evaluate.drawing.save", lambda *_: None)  # which is slow
        monkeypatch.setattr(
            lightning, "Trainer", functools.partial(short_trainer, lightning.Trainer)
        )
    names = {}
    for language, code in blocks(page):
        if file := re.match(r"# (\w+\.(?:py|yaml))\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            run_python(code, names)
        elif language == "sh" and page in (*WHOLE, *GUIDES):
            for line in code.replace("\\\n", "").splitlines():
                run_command(line, cli, page in WHOLE)
        else:
            assert page not in WHOLE, f"a block of {language!r} cannot be run"
    assert "se" not in names or names["se"].isfinite().all()

    if page == "docs/tutorial.md":  # "about 10% ahead of its start, and about 4% behind"
        over = functools.partial(names["result"].ratio, "trained")
        assert over("untrained")[0].value == pytest.approx(1.10, abs=0.04)
        assert over("shaped model")[0].value == pytest.approx(0.96, abs=0.04)
