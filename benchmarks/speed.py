"""Measures what is on the speed page, and writes it. Linux only; about six minutes.

The figures are kept in speed_figures.json, so that some can be measured again without the others.
"""

import argparse
import json
import os
import re
import string
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks import growth, probes, timing
from cfquant.backends.simd.targets import has_avx512
from cfquant.evaluate.paper_table import significant
from cfquant.files.written_tables import markdown
from cfquant.support.atomic import atomic

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "benchmarks" / "speed_figures.json"
PARTS = (*probes.PROBES, "avx2")
FLOP = 9e6  # the arithmetic that one design needs
RATIOS = {
    "single": "a single channel",
    "passes": "`BCD(passes=8)`",
    "shaped": '`BCD(model="shaped")`',
    "network": "`Unrolled.pretrained()`, no gradient",
    "training": "its soft design and `expected_se`, forward and backward, batch 16",
    "joint": "10 joint iterations",
    "two antennas": "users with two antennas",
    "bundle": "a bundle of 48 subcarriers",
    "backward": "`BCD`, forward and backward",
    "steps": "15 rounds of `cfquant.steps`",
    "evaluate": "`transmit` and `spectral_efficiency`",
}
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}


def main() -> None:
    """Measure, and write the figures and the page."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PARTS, help="default: all")
    options = parser.parse_args()
    figures = json.loads(FIGURES.read_text())
    for part in PARTS if options.only is None else options.only:
        figures |= {part: _measured(part), "machine": _machine()}
        _write(FIGURES, json.dumps(figures, indent=1) + "\n")
    template = (ROOT / "benchmarks" / "speed_page.md").read_text(encoding="utf-8")
    _write(ROOT / "docs" / "speed.md", string.Template(template).substitute(_fields(figures)))


def _write(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _measured(part: str) -> Any:
    """In a process and an empty folder of its own."""
    with tempfile.TemporaryDirectory() as folder:

        def probe(name: str, **environment: str) -> Any:
            own = os.environ | {"PYTHONPATH": str(ROOT)} | environment
            output = subprocess.check_output(
                [sys.executable, "-m", "benchmarks.probes", name], cwd=folder, env=own
            )
            return json.loads(output, parse_float=lambda text: float(f"{float(text):.4g}"))

        if part == "avx2":
            return probe("ratio", NUMBA_CACHE_DIR=folder, **AVX2)
        if part == "first_calls":
            return [probe(part, NUMBA_CACHE_DIR=folder) for _ in range(2)]
        if part == "memory":  # so that freed memory leaves the process
            return probe(part, MALLOC_MMAP_THRESHOLD_="65536")
        return probe(part)


def _machine() -> str:
    processor = Path("/proc/cpuinfo").read_text()
    name, family = (
        re.findall(rf"{x}\s*: (.*)", processor)[0] for x in ("model name", "cpu family")
    )
    vectors = "AVX-512" if has_avx512() else "no AVX-512"
    versions = ", ".join(f"{x} {version(x)}" for x in ("torch", "numba", "sionna-no-rt"))
    return f"{name} (family {family}), {os.cpu_count()} virtual cores, {vectors}; {versions}"


def _fields(now: dict[str, Any]) -> dict[str, str]:
    runs = dict(zip(("1 thread", "2 threads"), now["calls"], strict=False))
    one, variants, (cold, warm) = runs["1 thread"], now["variants"], now["first_calls"]
    options, sizes, rate = variants["options"], variants["sizes"], FLOP / one["design"] / 1e3
    pairs = runs | {
        "1 thread": now["ratio"],
        "1 thread, both held to AVX2": now["avx2"],
    }
    return {
        "machine": now["machine"],
        "against_rzf": markdown(
            ["µs a channel", "Sionna's RZF", "one design", "ratio"],
            [
                [what, f"{x['rzf']:.0f}", f"{x['design']:.0f}", f"{x['design'] / x['rzf']:.2f}"]
                for what, x in pairs.items()
            ],
        ),
        "torch": f"{variants['slow']['torch'] / 1e3:.0f}",
        "literal": f"{variants['slow']['literal'] / 1e3:.0f}",
        "quick": _quick(now["quick"]),
        "ratios": markdown(
            ["time a channel, over one design", *runs],
            [
                [what, *(significant(x[work] / x["design"]) for x in runs.values())]
                for work, what in RATIOS.items()
            ],
        ),
        "options": ", ".join(
            f"`{name}` {spent / options['plain']:.1f}"
            for name, spent in options.items()
            if name != "plain"
        ),
        "rate": f"{rate:.0f}",
        "peak": f"{variants['peak']:.0f}",
        "share": f"{rate / variants['peak']:.0%}",
        "first": f"{one['one iteration']:.0f}",
        "further": f"{(one['design'] - one['one iteration']) / 14:.1f}",
        "fixed": f"{one['fixed bits']:.0f}",
        "sizes": markdown(
            ["µs a channel", *(f"N = {n}" for n in timing.ANTENNAS)],
            [
                [f"K = {k}", *(f"{sizes[f'{k} {n}']:,.0f}" for n in timing.ANTENNAS)]
                for k in timing.USERS
            ],
        ),
        "first_calls": markdown(
            ["seconds for the first", "empty cache", "later process"],
            [[name, f"{cold[name]:.1f}", f"{warm[name]:.2f}"] for name in cold],
        ),
        "paper": _paper(**now["paper"]) if "paper" in now else "",
        "everything": _growth(now["everything"], growth.SIZES),
        "corners": _growth(_one_size(now["corners"]), ("size",)),
        "memory": markdown(
            ["peak memory", "MiB"],
            [[name, _mib(size)] for name, size in now["memory"].items()],
        ),
    }


def _paper(wall: float, processor: float, cores: int) -> str:
    on_the_wall = f", and {wall:.0f} s on {cores} cores" * (cores > 1)
    return f" With an empty cache it takes {processor:.0f} s of processor time{on_the_wall}."


def _quick(found: dict[str, dict[str, float]]) -> str:
    rows = []
    for key, x in found.items():
        quantizer, budget = key.split()
        setting = probes.quick_setting(quantizer, int(budget)).items()
        call = ", ".join(f"{name}={json.dumps(value)}" for name, value in setting)
        lead = f"{x['lead']:+.1f} ± {x['margin']:.2f}"
        rows.append([f"`{quantizer}`", budget, f"`{call}`", lead, f"{x['time']:.2f}"])
    return markdown(["quantizer", "Btot", "setting of `BCD`", "lead in SE", "time over RZF"], rows)


def _one_size(rows: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    return {name: dict(zip(("small", "size"), x.values(), strict=True)) for name, x in rows.items()}


def _growth(now: dict[str, Any], sizes: tuple[str, ...]) -> str:
    def cell(name: str, size: str) -> str:
        times = now[name]
        unit = 1e-3 if size == "small" else times["small"]
        return significant(times[size] / unit) if size in times else ""

    header = ["call", "small, ms", *(f"{size} × 10".replace("aps", "APs") for size in sizes)]
    return markdown(header, [[x, *(cell(x, size) for size in ("small", *sizes))] for x in now])


def _mib(value: float) -> str:
    return f"over {growth.MOST_MIB:,}" if value >= growth.MOST_MIB else f"{value:,.0f}"


if __name__ == "__main__":
    main()
