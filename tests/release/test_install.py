"""The package as users get it: outside the checkout, and read-only."""

import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from tests.support import ROOT, rayleigh

pytestmark = pytest.mark.install
DESIGN = (
    "design",
    "h.npy",
    "--axes",
    "user ap antenna",
    "--budget",
    "40",
    "--power",
    "1",
    "--noise",
    "0.1",
)
PAPER = ("paper", "--setups", "2", "--realizations", "2", "--budgets", "512", "--ap-counts", "4")


def run(*words, **settings):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **settings)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_the_wheel_holds_the_package_and_its_weights(tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        held = set(wheel.namelist())
    own = [path for suffix in ("py", "json") for path in (ROOT / "cfquant").rglob(f"*.{suffix}")]
    assert {path.relative_to(ROOT).as_posix() for path in own} <= held
    weights = {path.name for path in (ROOT / "checkpoints").glob("*.safetensors")}
    assert weights == {name.split("/")[-1] for name in held if name.endswith(".safetensors")}


@pytest.mark.slow
def test_wheel_and_git_url(tmp_path):
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    unwanted = shutil.ignore_patterns(".*", "__pycache__", "results", "runs", "tests", "dist")
    shutil.copytree(ROOT, source, ignore=unwanted)
    author = (
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "-c",
        "commit.gpgsign=false",
    )
    for step in (("init",), ("add", "."), ("commit", "-m", "snapshot")):
        run("git", *author, *step, cwd=source)
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source)
    work.mkdir()
    np.save(work / "h.npy", rayleigh(3, 3, 2).numpy())
    cache = tmp_path / "cache"
    environment = {**os.environ, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(cache)}
    environment.pop("NUMBA_CACHE_DIR", None)

    def installed(*words):
        return run(*words, cwd=work, env=environment)

    for number, origin in enumerate((next(tmp_path.glob("*.whl")), f"git+{source.as_uri()}")):
        shutil.rmtree(site, ignore_errors=True)
        pip = (
            sys.executable,
            "-m",
            "pip",
            "install",
            "--no-deps",
            "--no-build-isolation",
            "--no-index",
        )
        run(*pip, "--no-compile", "--target", site, origin)
        # A file in the cache folder's place makes it unwritable, even for root.
        (site / "cfquant" / "backends" / "kernel" / "__pycache__").touch()
        for path in site.rglob("*.py"):  # Numba's cache is valid for one modification time
            os.utime(path, (1e9, 1e9))
        where = installed(sys.executable, "-c", "import cfquant; print(cfquant.__file__)")
        assert str(site) in where
        output = installed(site / "bin" / "cfquant", *DESIGN, "--precision", "single")
        assert "Sum SE" in output
        assert ("is compiling" in output) == (number == 0)
        if number == 0:
            assert "joint BCD" in installed(site / "bin" / "cfquant", *PAPER)
        weights = "import cfquant; print(cfquant.Unrolled.pretrained('matched'))"
        assert "matched" in installed(sys.executable, "-c", weights)
    assert list(cache.rglob("*.nbc"))


def test_import_is_light_and_registers_the_operator():
    script = (
        "import cfquant, sys, torch; torch.ops.cfquant.bcd.default; "
        "print({'lightning', 'matplotlib', 'numba', 'sionna'} & set(sys.modules))"
    )
    assert run(sys.executable, "-c", script).strip() == "set()"


@pytest.mark.parametrize(("program", "policy"), [("bin/cfquant", "PASSIVE"), ("mine.py", "None")])
def test_only_the_command_stops_threads_spinning_before_pytorch_loads(program, policy):
    script = (
        f"import os, sys; sys.argv[0] = {program!r}; os.environ.pop('OMP_WAIT_POLICY', None)\n"
        "sys.modules['torch'] = None\n"
        "try: import cfquant\n"
        "except ImportError: print(os.environ.get('OMP_WAIT_POLICY'))"
    )
    assert run(sys.executable, "-c", script).strip() == policy


def test_the_public_modules_can_be_imported_from():
    run(sys.executable, "-c", "from cfquant.steps import start; import cfquant.oran")
