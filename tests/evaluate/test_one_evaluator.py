"""A method scores the same however it is handed in, and whoever judges it."""

import csv
import dataclasses
import functools
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from torch import nn

import cfquant
from cfquant.evaluate.methods import Method
from cfquant.problem.objectives import OBJECTIVES
from cfquant.training import validation
from cfquant.training.batches import Batch
from cfquant.training.goals import Goal
from cfquant.training.gradients import Task
from tests.evaluate.leaderboard.conftest import SMALL, small, tiny  # noqa: F401 (a fixture)
from tests.support import FORMATS, PAPER, UNIT, assert_near, rayleigh, user_se

H = SMALL.draw(12, seed=1)[:4, 0]  # the first block of the tiny track
FILE = ("h.npy", "--axes", "sample user ap antenna", "--power", 2, "--noise", PAPER["noise"])
OTHER = {"fixed": "matched", "matched": "fixed"}


class Wrapper(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, channel, budget, **problem):
        return self.layer(channel, budget, **problem)


def parts(layer, *names):
    def method(channel, budget, **problem):
        design = layer(channel, budget, **problem)
        return tuple(getattr(design, name) for name in names)

    return method


def compared(method, quantizer=None, channel=H, budget=48):
    result = cfquant.compare({"x": method}, channel, [budget], quantizer=quantizer, **PAPER)
    return result.se["x"][0]


def validated(network, quantizer="fixed", objective="sum-rate", last=None, step=0):
    strategy = types.SimpleNamespace(
        global_rank=0,
        world_size=1,
        root_device="cpu",
        reduce=lambda sums, reduce_op: sums,
        lightning_module=types.SimpleNamespace(global_step=step, hparams={}),
    )
    batch = Batch(H, torch.tensor([48.0]), PAPER["power"], PAPER["noise"], 0)
    return validation.judge(network, batch, Task(Goal(objective), quantizer), strategy, last)


@pytest.mark.parametrize("passes", [0, 2])
@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_every_form_scores_the_same_everywhere(objective, quantizer, passes, tiny, cli):  # noqa: F811
    build = functools.partial(cfquant.BCD, 3, objective=objective, passes=passes)
    layer, text = build(quantizer=quantizer), f"bcd:3+{objective}+passes:{passes}"
    design = layer(H, 48, **PAPER)
    truth = user_se(H, design, PAPER["noise"])

    np.save("h.npy", H.numpy())
    words = "--budget", 48, "--precision", "single", "--quantizer", quantizer
    assert cli("design", *FILE, *words, "--method", text, "--out", "d.npz")[0] == 0
    assert_near(np.load("d.npz")["se"], truth, 1e-4)
    assert_near(compared("saved:d.npz"), truth, 1e-4)  # the file names its quantizer

    arrays = {"precoder": design.precoder.numpy(), "bits": design.bits.numpy()}
    scipy.io.savemat("pair.mat", arrays)
    scales = {} if design.variance is None else {"variance": design.variance.numpy()}
    scipy.io.savemat("triple.mat", arrays | scales)
    forms = {
        "name": text,
        "module": build(quantizer=OTHER[quantizer]),
        "wrapper": Wrapper(layer),
        "function": lambda h, b, *, power, noise: layer(h, b, power=power, noise=noise),
        "told": lambda h, b, *, quantizer, **levels: build(quantizer=quantizer)(h, b, **levels),
        "pair": parts(layer, "precoder", "bits"),
        "triple": parts(layer, "precoder", "bits", "variance"),
        **{name: f"saved:{name}" for name in ("d.npz", "pair.mat", "triple.mat")},
    }
    tiny()
    comparison = cfquant.compare(forms, H, [48], quantizer=quantizer, **PAPER)
    standings = cfquant.benchmark(forms, "deployment", quick=True)
    for name in forms:
        assert_near(comparison.se[name][0], truth, 1e-4)
        assert_near(standings.se[name]["plain", quantizer, 48][0], truth, 1e-4)

    # With the other quantizer a form scores as the name does, or else not at all.
    other = "plain", OTHER[quantizer], 48
    is_plain = not passes and objective != "max-min"
    solved = {name for name in forms if other in standings.se[name]}
    if not passes and not is_plain:  # bare arrays that are not rounded show no quantizer
        solved -= {"pair.mat", "triple.mat"}
    assert solved == (set(forms) if is_plain else {"name", "module", "told"})
    for name in solved:
        assert_near(standings.se[name][other], standings.se["name"][other], 1e-4)


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
@pytest.mark.parametrize("objective", ["sum-rate", "fair"])
def test_a_network_scores_the_same_everywhere(objective, quantizer, tmp_path):
    network = cfquant.Unrolled.pretrained(quantizer, objective=objective)
    network.save(path := tmp_path / "w.safetensors")
    with torch.no_grad():
        truth = user_se(H, network(H, 48, **PAPER), PAPER["noise"])
    for form in (
        f"learned+{objective}",
        f"learned:{path}",
        network,
        parts(network, "precoder", "bits"),
    ):
        assert_near(compared(form, quantizer), truth, 1e-4)
    for form in (network, Wrapper(network), f"learned:{path}", parts(network, "precoder", "bits")):
        with pytest.raises(ValueError, match=f"for the {quantizer} .* by {OTHER[quantizer]}"):
            compared(form, OTHER[quantizer])

    verdict = validated(network, quantizer, objective)
    assert_near(verdict.curves["learned"], truth.sum(-1).mean()[None], 1e-4)
    settings = {"quantizer": quantizer, "objective": objective}
    for name, method in (
        ("shaped model", cfquant.BCD(model="shaped", **settings)),
        ("untrained", cfquant.Unrolled(**network.settings())),
        ("the paper's BCD", cfquant.BCD(quantizer=quantizer)),
    ):
        assert_near(verdict.curves[name], compared(method).sum(-1).mean()[None], 1e-4)


def test_every_report_has_the_share_of_unserved_users(tiny, cli):  # noqa: F811
    se = user_se(H, cfquant.BCD()(H, 4, **PAPER), PAPER["noise"])  # two bits for three users
    share = float((se < 0.01).double().mean())
    assert 1 / 3 <= share < 1
    result = cfquant.compare({"x": "bcd"}, H, [4], **PAPER)
    tiny(dataclasses.replace(small("plain", 1), budgets=(4,)))
    standings = cfquant.benchmark({"x": "bcd"}, "deployment", quick=True)
    for report in (result, standings):
        assert next(report.rows())["unserved"] == pytest.approx(share)
        assert f"{100 * share:.1f}" in report.to_latex()
    np.save("h.npy", H.numpy())
    assert f"Unserved  {share:.1%} of users" in cli("design", *FILE, "--budget", 4)[1]


def test_a_users_network_is_drawn_as_it_was_before_training():
    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.factor = nn.Parameter(torch.tensor(0.1))

        def forward(self, channel, budget, **problem):
            design = cfquant.BCD(2, quantizer="matched")(channel, budget, **problem)
            return self.factor * design.precoder, design.bits

    first = validated(network := Scaled(), "matched")
    network.factor.data.fill_(1.0)
    later = validated(network, "matched", last=first, step=5)
    assert later.curves["untrained"] == first.curves["learned"] < later.curves["learned"]
    assert_near(later.over_untrained(), later.curves["learned"] / first.curves["learned"], 1e-6)
    assert "untrained" not in validated(network, "matched", step=5).curves


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(("antennas", "bits"), [(1, 1), (1, 12), (4, 0.5), (4, 9)])
def test_bare_arrays_keep_chosen_scales_and_get_no_others(antennas, bits, dtype):
    channel = cfquant.Scenario(users=4, aps=8, antennas=antennas).draw(40, dtype=dtype, seed=2)[
        :, 0
    ]
    grids = ("fixed", "matched", cfquant.Quantizer.uniform("matched"))
    for quantizer, passes in [(x, 0) for x in grids] + [(x, 2) for x in grids if bits < 12]:
        layer, budget = cfquant.BCD(3, quantizer=quantizer, passes=passes), 32 * antennas * bits
        truth = user_se(channel, layer(channel, budget, **PAPER), PAPER["noise"])
        assert_near(
            compared(parts(layer, "precoder", "bits"), quantizer, channel, budget), truth, 1e-4
        )


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
@pytest.mark.parametrize("first", [0.0, 0.05, 0.6])
def test_pairs_keep_their_grid_under_uneven_limits_on_antennas(first, quantizer):
    limits = torch.full((4, 2), 0.6)
    limits[:2, 0] = first
    layer = cfquant.BCD(3, quantizer=quantizer, passes=2)
    forms = {"layer": layer, "pair": parts(layer, "precoder", "bits")}
    forms["triple"] = parts(layer, "precoder", "bits", "variance")
    truth = user_se(H, layer(H, 48, antenna_power=limits, **PAPER), PAPER["noise"])
    result = cfquant.compare(forms, H, [48], quantizer=quantizer, antenna_power=limits, **PAPER)
    for name in forms:
        assert_near(result.se[name][0], truth, 1e-4)


def test_a_rounded_design_is_refused_by_any_other_grid():
    shaped = Wrapper(cfquant.BCD(3, passes=2))
    for quantizer in (cfquant.Quantizer.uniform(), lambda precoder, bits: precoder):
        with pytest.raises(ValueError, match="fixed quantizer alone"):
            compared(shaped, quantizer)


@pytest.mark.parametrize(
    ("change", "cause"), [(lambda v: -v, "negative"), (lambda v: v[:, :1], "variances of shape")]
)
def test_bad_scales_are_refused(change, cause):
    def method(channel, budget, **problem):
        design = cfquant.BCD(3, quantizer="matched", passes=2)(channel, budget, **problem)
        return design.precoder, design.bits, change(design.variance)

    with pytest.raises(ValueError, match=cause):
        compared(method)


def test_a_method_that_draws_scores_the_same_in_both(tiny):  # noqa: F811
    def noisy(channel, budget, **problem):
        return cfquant.BCD(2)(channel * (1 + torch.randn_like(channel)), budget, **problem)

    tiny()
    se = cfquant.benchmark({"x": noisy}, "deployment", quick=True).se["x"]["plain", "fixed", 48]
    assert_near(se[0], compared(noisy), 1e-6)


def test_packets_round_the_scales_and_a_plot_does_not(cli, monkeypatch):
    monkeypatch.setattr("cfquant.evaluate.drawing.save", lambda *_: None)
    np.save("h.npy", H.numpy())
    words = "design", *FILE, "--budget", 48, "--quantizer", "matched", "--precision", "single"
    for more in (("--plot-summary", "s.png"), ("--packets",)):
        assert "Bytes" in cli(*words, *more, "--out", "d.npz")[1]
        se = np.load("d.npz")["se"]
        assert_near(compared("saved:d.npz"), se, 1e-4)
        assert np.allclose(se, compared("bcd+matched"), 1e-4) == ("--packets" not in more)


def test_a_result_of_version_3_keeps_its_scales(cli):
    path, channel = FORMATS / "result_v3_scales.npz", np.load(FORMATS / "channels_v1.npz")["H"]
    saved = dict(np.load(path))
    levels = {name: float(saved[name]) for name in ("power", "noise")}
    result = cfquant.compare({"x": f"saved:{path}"}, channel.astype(complex), [60], **levels)
    assert saved["format_version"] == 3
    assert_near(result.se["x"][0], saved["se"], 1e-9)
    assert cli("decode", path, "--out", "d.npz")[0] == 0
    assert_near(np.load("d.npz")["radiated"], saved["radiated"], 1e-12)
    np.savez("new.npz", **saved | {"format_version": 4})
    with pytest.raises(ValueError, match="newer cfquant"):
        cfquant.compare({"x": "saved:new.npz"}, channel, [60], **levels)


class InADictionary(nn.Module):
    def __init__(self):
        super().__init__()
        self.networks = {"first": [nn.Linear(3, 2)], "second": nn.Dropout()}

    def forward(self, channel, budget, **problem):
        assert not self.networks["second"].training
        return cfquant.BCD(1)(channel, budget, **problem)


def test_parameters_are_found_wherever_they_are_kept_or_else_stated(tiny):  # noqa: F811
    tiny()
    methods = {"hidden": InADictionary(), "plain": Wrapper(cfquant.BCD(1)), "ours": "bcd:1"}
    methods["plain"].head = nn.Linear(1, 1)
    for stated, expected in ((None, [8, 2, 0]), (5, [5, 2, 0])):
        result = cfquant.benchmark(methods, "deployment", quick=True, parameters=stated)
        assert [entry.parameters for entry in result.own] == expected


def test_work_in_another_process_is_timed(tiny, monkeypatch):  # noqa: F811
    """Each call takes one tick on both clocks, and the entrant waits for nine more on the wall."""
    ticks = {"wall": 0.0, "processor": 0.0}

    def clock(name):
        ticks[name] += 1
        return ticks[name]

    def waiting(channel, budget, **problem):
        ticks["wall"] += 9
        return cfquant.BCD(1)(channel, budget, **problem)

    clocks = {"perf_counter": lambda: clock("wall"), "process_time": lambda: clock("processor")}
    monkeypatch.setattr("cfquant.evaluate.solving.time", types.SimpleNamespace(**clocks))
    tiny()
    row = next(cfquant.benchmark({"x": waiting}, "deployment", quick=True).rows())
    assert row["time"] == 11 / 2  # each also has a tick for encoding


@pytest.mark.parametrize(
    ("text", "kind", "objective"),
    [
        ("learned", "shaped", "sum-rate"),
        ("learned+fair", "shaped", "fair"),
        ("learned+joint", "shaped", "sum-rate"),
        ("learned-paper+fair", "paper", "fair"),
        (f"learned-3:{FORMATS / 'weights_v3.safetensors'}", 3, "sum-rate"),
        ("learned-1+matched", 1, "sum-rate"),
        ("learned-2+fair", 2, "fair"),
        (f"learned:{FORMATS / 'weights_v1.safetensors'}", 1, "sum-rate"),
    ],
)
def test_only_a_name_or_a_file_chooses_the_network(text, kind, objective):
    method = Method.parse(text)
    assert (getattr(method.call, "generation", method.call.model), method.objective) == (
        kind,
        objective,
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("learned+sweep", "learned-1 sweeps"),
        ("learned-1+joint", "not for joint"),
        ("learned-1+fair", "does not take the objective"),
        (f"learned-2:{FORMATS / 'weights_v1.safetensors'}", "not of the generation 2"),
        ("bcd+fiar", r"unknown modifier \+fiar"),
        ("saved:r.npz+fair", "does not take an objective"),
    ],
)
def test_a_text_never_stands_for_another_method(text, cause):
    with pytest.raises(ValueError, match=cause):
        Method.parse(text)


def test_the_commands_defaults(cli, monkeypatch):
    monkeypatch.setattr("cfquant.evaluate.drawing.save", lambda *_: None)
    np.save("h.npy", H.numpy())
    assert cli("compare", *FILE, "--budgets", 48)[0] == 0
    rows = list(csv.DictReader(Path("results/compare/compare.csv").read_text().splitlines()))
    assert [row["method"] for row in rows] == ["bcd", "shaped", "learned"]
    stored = next(csv.DictReader((FORMATS / "compare_v2.csv").read_text().splitlines()))
    assert set(stored) <= set(rows[0])
    assert stored["format_version"] == rows[0]["format_version"] == "2"
    words = "design", *FILE, "--budget", 48
    assert "try --method shaped" in cli(*words)[1]
    assert "try --method" not in cli(*words, "--method", "bcd")[1]
    assert (
        "names its quantizer" in cli(*words, "--method", "bcd+fixed", "--quantizer", "matched")[2]
    )
    assert "only one of" in cli(*words, "--budget-bytes", 40)[2]


@pytest.mark.filterwarnings("ignore:.*flatter")
@pytest.mark.parametrize(
    ("hardening", "given", "known_gain"),
    [(False, None, True), (True, None, False), (False, False, False), (True, True, True)],
)
def test_known_gain_suits_the_way_of_counting(hardening, given, known_gain, cli):
    channel, errors = rayleigh(2, 3, 3, 4, 2), 0.2 * torch.eye(2).expand(3, 4, 2, 2)
    estimate = channel + 0.4 * rayleigh(2, 3, 3, 4, 2, seed=1)
    design = cfquant.BCD()(estimate, 60, error_cov=errors, known_gain=known_gain, **UNIT)
    truth = user_se(channel, design, 0.1).flatten(0, 1)
    options = {"estimate": estimate, "error_cov": errors, "known_gain": given, **UNIT}
    result = cfquant.compare({"x": "bcd"}, channel, [60], hardening=hardening, **options)
    assert_near(result.se["x"][0], truth, 1e-9)

    np.savez("h.npz", H=channel.numpy(), E=estimate.numpy(), C=errors.numpy())
    words = "--variable H --estimate E --error-cov C --power 1 --noise 0.1 --budget 60 --out r.npz"
    words += " --hardening" * hardening + {None: "", True: " --known-gain"}.get(
        given, " --no-known-gain"
    )
    axes = "--axes", "setup realization user ap antenna"
    assert cli("design", "h.npz", *axes, *words.split())[0] == 0
    assert_near(np.load("r.npz")["se"], truth, 1e-9)
    assert np.load("r.npz")["known_gain"] == known_gain


def test_the_command_takes_an_unknown_gain_with_phase_errors(cli):
    np.save("h.npy", (channel := rayleigh(4, 3, 4, 2)).numpy())
    words = "--axes", "sample user ap antenna", "--power", 1, "--noise", 0.01, "--budget", 60
    assert (
        cli("design", "h.npy", *words, "--phase-error", 20, "--no-known-gain", "--out", "r.npz")[0]
        == 0
    )
    levels = {"power": 1, "noise": 0.01, "phase_error": 20}
    design = cfquant.BCD()(channel.to(torch.complex128), 60, known_gain=False, **levels)
    assert np.load("r.npz")["precoder"] == pytest.approx(design.precoder.numpy())
