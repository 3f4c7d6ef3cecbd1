"""Each public function and command, on a small input and with one size ten times as large."""

import dataclasses
import logging
import re
import resource
import runpy
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import cfquant
from cfquant import BCD, oran, steps

SIZES = ("aps", "users", "antennas")
_AXES = "sample user ap antenna"
MOST_MIB = 2048  # that `memory` lets a call take
_ENOUGH = 0.03  # seconds of repeats


@dataclasses.dataclass
class Case:
    """The inputs of one size, made when a call first asks for them. Nothing was tuned on these."""

    users: int = 6
    aps: int = 10
    antennas: int = 3
    samples: int = 16
    steps: int = 8

    def __post_init__(self) -> None:
        self.scenario = cfquant.Scenario(users=self.users, aps=self.aps, antennas=self.antennas)
        self.noise, self.power = self.scenario.noise, self.scenario.power
        self.levels: dict[str, Any] = {"power": self.power, "noise": self.noise}
        self.budget = 3 * self.users * self.aps * self.antennas
        self.channel = self.scenario.draw(self.samples, seed=7)[:, 0]
        self.gains = self.channel[0].abs().square().mean(-1)
        self.block: dict[str, Any] = {"antennas": self.antennas, "users": self.users}
        self.block["power"] = self.power
        self.name = f"{self.samples}_{self.users}_{self.aps}_{self.antennas}"

    def by(self, method: Any, **options: Any) -> Any:
        """A method's design."""
        return method(self.channel, self.budget, **self.levels, **options)

    @cached_property
    def design(self) -> cfquant.Design:
        return self.by(BCD())

    @cached_property
    def sent(self) -> torch.Tensor:
        return cfquant.transmit(self.design)

    @cached_property
    def packets(self) -> Any:
        return cfquant.pack(self.design)

    @cached_property
    def band(self) -> torch.Tensor:
        return self.scenario.draw_band(1, subcarriers=24, seed=7)[:, 0]

    @cached_property
    def band_packets(self) -> Any:
        return cfquant.compress_band(self.band, self.budget // 2, **self.levels)

    @cached_property
    def weights(self) -> oran.Weights:
        return oran.practice(self.band, bundle=12, **self.levels)

    @cached_property
    def history(self) -> torch.Tensor:
        moving = dataclasses.replace(self.scenario, speed=2.0, pilots=self.users)
        series = moving.draw_series(self.samples, steps=self.steps, interval=3e-3, seed=7)
        return series.measured[:, 0]

    @cached_property
    def file(self) -> str:
        np.save(name := f"{self.name}.npy", self.channel.numpy())
        return name

    @cached_property
    def capture(self) -> str:
        oran.write_pcap(self.weights, name := f"{self.name}.pcap")
        return name

    @property
    def stated(self) -> list[object]:
        """The file and its problem, for a command."""
        return [self.file, "--axes", _AXES, "--power", self.power, "--noise", self.noise]

    @property
    def sizes(self) -> list[object]:
        """The scenario, for a command."""
        return ["--users", self.users, "--aps", self.aps, "--antennas", self.antennas]


class Row(NamedTuple):
    """A call, the sizes that grow in turn, and its small input."""

    call: Callable[[Case], object]
    grown: tuple[str, ...] = SIZES
    small: dict[str, int] = {}  # noqa: RUF012 (only read)


def command(*words: object) -> None:
    """In this process, so that loading PyTorch does not count."""
    sys.argv, log = ["cfquant", *map(str, words)], Path("output.txt")
    try:
        with log.open("w") as output, redirect_stdout(output), redirect_stderr(output):
            runpy.run_module("cfquant")
    except SystemExit as end:
        if end.code:
            raise RuntimeError(f"{sys.argv} failed: {log.read_text()[-500:]}") from None
    finally:
        logging.getLogger("cfquant").handlers.clear()  # they write to that file


def _by_steps(x: Case) -> cfquant.Design:
    state = x.by(steps.start)
    for _ in range(3):
        state = steps.update_bits(steps.update_precoder(steps.update_gains(state)))
    return steps.finish(steps.round_precoder(steps.update_jointly(steps.update_gains(state))))


def _backward(x: Case) -> None:
    leaf = x.channel.clone().requires_grad_()
    cfquant.expected_se(
        x.channel, BCD()(leaf, x.budget, **x.levels), noise=x.noise
    ).sum().backward()


def _designers() -> Iterator[tuple[str, Row]]:
    def designing(method: Any, grown: tuple[str, ...] = SIZES, **options: Any) -> Row:
        return Row(torch.no_grad()(lambda x: x.by(method, **options)), grown)

    yield "`BCD`", designing(BCD())
    yield "`BCD`, forward and backward", Row(_backward)
    yield '`BCD(update="joint")`', designing(BCD(update="joint"))
    yield "`BCD(passes=8)`", designing(BCD(passes=8))
    yield "the same with `phase_error`", designing(BCD(passes=8), phase_error=10.0)
    yield '`BCD(model="shaped")`', designing(BCD(model="shaped"))
    yield "`Unrolled.pretrained()`", designing(cfquant.Unrolled.pretrained())
    yield "`GraphNetwork`", designing(cfquant.GraphNetwork.pretrained())
    yield "`steps`, each in turn", Row(_by_steps)
    for name in ("uniform_iterative", "uniform_rzf", "maximum_ratio", "local_mmse", "greedy_bits"):
        yield f"`{name}`", designing(getattr(cfquant, name))
    yield "`strongest_aps`", Row(lambda x: x.by(cfquant.strongest_aps), small={"samples": 4})
    yield "`wmmse`", Row(lambda x: cfquant.wmmse(x.channel, **x.levels), small={"samples": 4})


def _others() -> dict[str, Row]:
    c, many, few = cfquant, {"samples": 256}, {"samples": 2}
    cheap: dict[str, Callable[[Case], object]] = {
        "`Design.from_precoder`": lambda x: c.Design.from_precoder(
            x.sent, x.design.bits, budget=x.budget, power=x.power
        ),
        "`transmit`": lambda x: c.transmit(x.design),
        "`quantize`": lambda x: c.quantize(x.sent, x.design.bits, power=x.power),
        "`spectral_efficiency`": lambda x: c.spectral_efficiency(x.channel, x.sent, noise=x.noise),
        "`expected_se`": lambda x: c.expected_se(x.channel, x.design, noise=x.noise),
        "`hardening_se`, `charge_pilots`": lambda x: c.charge_pilots(
            c.hardening_se(x.channel, x.sent, noise=x.noise), pilots=8, coherence=200
        ),
        "`pack`": lambda x: c.pack(x.design),
        "`decompress`": lambda x: [
            c.decompress(p, scheme="fixed", **x.block) for p in x.packets[0]
        ],
        "`error_feedback`": lambda x: c.error_feedback(x.channel[:2], x.design[:2], noise=x.noise),
        "`oran.practice`": lambda x: oran.practice(x.band, bundle=12, **x.levels),
        "`oran.write_pcap`": lambda x: oran.write_pcap(x.weights, "weights.pcap"),
        "`oran.read_pcap`": lambda x: oran.read_pcap(x.capture, antennas=x.antennas),
        "`oran.write_integers`": lambda x: oran.write_integers(x.weights, "weights.csv"),
        "`Scenario.draw`": lambda x: x.scenario.draw(x.samples, seed=1),
        "`.draw_setups`": lambda x: x.scenario.draw_setups(x.samples, seed=1),
        "`.draw_estimates`": lambda x: dataclasses.replace(x.scenario, pilots=4).draw_estimates(
            x.samples, seed=1
        ),
        "`.draw_band`": lambda x: x.scenario.draw_band(2, subcarriers=24, seed=1),
        "`.draw_series`": lambda x: x.scenario.draw_series(
            2, steps=9, interval=1e-3, seed=1, speed=2
        ),
        "`predict`": lambda x: c.predict(x.history[:4]),
        "`draw_fading`": lambda x: c.draw_fading(x.gains, x.antennas, 64, seed=1),
        "`draw_groups`": lambda x: c.draw_groups(x.channel.flatten(0, 1), x.users, 64, seed=1),
        "`band_from_paths`": lambda x: c.band_from_paths(
            x.channel.movedim(0, -1), 1e-7 * x.gains[..., None], subcarriers=24, spacing=3e4
        ),
        "`user_centric_mask`": lambda x: c.user_centric_mask(x.gains, 4),
        "`from_sionna`, `to_sionna`": lambda x: (
            c.from_sionna(x.channel[:, :, None, :, :, None, None]),
            c.to_sionna(x.sent[None]),
        ),
        "`read_channels`": lambda x: c.read_channels(x.file, _AXES),
        "`compare`": lambda x: c.compare({"ours": BCD()}, x.channel, [x.budget], **x.levels),
    }
    dear: dict[str, Callable[[Case], object]] = {
        "`compress`": lambda x: c.compress(x.channel, x.budget // 4, **x.levels),
        "`compress_band`": lambda x: c.compress_band(x.band, x.budget // 2, **x.levels),
        "`decompress_band`": lambda x: [
            c.decompress_band(p, subcarriers=24, **x.block) for p in x.band_packets[0]
        ],
        "`oran.design`": lambda x: oran.design(x.band, bundle=12, width=6, **x.levels),
    }
    commands: dict[str, Callable[[Case], list[object]]] = {
        "draw": lambda x: [*x.sizes, "--setups", x.samples, "--out", "drawn.npz"],
        "inspect": lambda x: [x.file],
        "design": lambda x: [*x.stated, "--budget", x.budget, "--out", "design.npz"],
        "decode": lambda x: [
            x.capture,
            "--antennas",
            x.antennas,
            "--power",
            1,
            "--out",
            "read.npz",
        ],
        "compare": lambda x: [*x.stated, "--budgets", x.budget, "--methods", "bcd", "uniform-rzf"],
        "dimension": lambda x: [
            *(*x.sizes, "--samples", 2, "--subcarriers", 12, "--layers", x.users),
            *("--width", 6, "--target", 2, "--update-rate", "1kHz"),
        ],
        "paper": lambda x: [
            *(*x.sizes, "--setups", 2, "--realizations", 16, "--ap-counts", x.aps),
            *("--budgets", x.budget, "--budget", x.budget),
        ],
    }
    return (
        {name: Row(call) for name, call in cheap.items()}
        | {name: Row(call, ("aps",), few) for name, call in dear.items()}
        | {
            f"`cfquant {name}`": Row(partial(_commanded, name, words), ("aps",), many)
            for name, words in commands.items()
        }
    )


def _commanded(name: str, words: Callable[[Case], list[object]], case: Case) -> None:
    command(name, *words(case))


def _at_the_papers_size() -> dict[str, Row]:
    paper, graph = {"users": 16, "aps": 16, "antennas": 4}, cfquant.GraphNetwork.pretrained()
    passes, few = BCD(passes=8), paper | {"samples": 4}
    training = ["train", "--data.batch_size", 8, "--data.validation_size", 8, "--trainer.max_steps"]
    return {
        "`predict`, from 8 steps": Row(lambda x: cfquant.predict(x.history), ("steps",), few),
        "`BCD(passes=8)` with `phase_error`, from 16 APs": Row(
            lambda x: x.by(passes, phase_error=10.0), ("aps",), few
        ),
        "the same, from 4 antennas": Row(
            lambda x: x.by(passes, phase_error=10.0), ("antennas",), few
        ),
        "`GraphNetwork`, from 16 users": Row(
            torch.no_grad()(lambda x: x.by(graph)), ("users",), few
        ),
        "`cfquant train`, from 1 step": Row(
            lambda x: command(*training, x.steps), ("steps",), {"steps": 1}
        ),
        "`cfquant benchmark bcd`, from `--quick` to the whole track": Row(
            lambda x: command(
                "benchmark", "bcd", "--out", f"run{time.time_ns()}", *["--quick"] * (x.steps == 1)
            ),
            ("steps",),
            {"steps": 1},
        ),
    }


def measured(rows: dict[str, Row]) -> dict[str, dict[str, float]]:
    """Each row's seconds of processor time: for the "small" input, and with each size grown."""
    found, case_of = {}, cache(Case)
    for name, (call, grown, small) in rows.items():
        sizes = dataclasses.asdict(case_of()) | small
        inputs = {"small": sizes} | {size: sizes | {size: 10 * sizes[size]} for size in grown}
        found[name] = {
            label: _seconds(partial(call, case_of(**own))) for label, own in inputs.items()
        }
        print(name, {label: round(x, 4) for label, x in found[name].items()}, file=sys.stderr)
    return found


def everything() -> dict[str, dict[str, float]]:
    """The table of all calls."""
    return measured(dict(_designers()) | _others())


def corners() -> dict[str, dict[str, float]]:
    """The table of further sizes."""
    return measured(_at_the_papers_size())


def memory() -> dict[str, float]:
    """MiB by which a call raises the process's peak, up to `MOST_MIB`."""

    def held(field: str) -> float:
        return (
            int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
        )

    def peak(call: Callable[[torch.Tensor], object], *shape: int) -> float:
        values = torch.randn(shape, dtype=torch.complex64)
        call(values[:1, :3])
        Path("/proc/self/clear_refs").write_text("5")  # Linux: forget the peak so far
        before = held("VmRSS")
        most = int(held("VmData") + MOST_MIB) << 20
        resource.setrlimit(resource.RLIMIT_DATA, (most, resource.RLIM_INFINITY))
        try:
            call(values)
        except RuntimeError as error:
            if "allocate" not in str(error):
                raise
            return MOST_MIB
        return held("VmHWM") - before

    def design(channel: torch.Tensor) -> object:
        return BCD()(channel, 2 * channel[0].numel(), power=1, noise=1)

    warnings.simplefilter("ignore")  # that noise cannot be predicted
    bands = partial(cfquant.predict, bands=True)
    return {
        "`predict`, 256 steps": peak(cfquant.predict, 1, 256, 16, 16, 4),
        "`predict`, ten bands of 96 subcarriers": peak(bands, 10, 8, 96, 16, 16, 4),
        "`BCD`, two channels with K = 100, L = 1000": peak(design, 2, 100, 1000, 4),
    }


def _seconds(call: Callable[[], object]) -> float:
    """The least of several runs. The first may compile, or make an input."""
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < _ENOUGH and len(times) < 10):
        began = time.process_time()
        call()
        times.append(time.process_time() - began)
    return min(times)
