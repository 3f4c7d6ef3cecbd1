"""Bundles, users' antennas and the conventions of papers, from the commands and `compare`."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import cfquant
from cfquant.evaluate.registry import METHODS
from cfquant.networks.earlier import EarlierUnrolled
from tests.bands import BAND, FILE, LEVELS, SCENARIO, SMALL, plain_se, rows
from tests.support import PAPER, assert_near


@pytest.mark.parametrize(
    ("words", "layer", "counts"),
    [
        ("", {}, {}),
        ("--update joint --objective max-min", {"update": "joint", "objective": "max-min"}, {}),
        ("--user-antennas 2", {}, {"user_antennas": 2}),
        ("--user-antennas 2 --streams 2", {}, {"user_antennas": 2, "streams": 2}),
    ],
)
def test_design_for_bundles(words, layer, counts, run):
    assert run(f"design {FILE} --bundle 12 --budget 72 --packets --out r.mat {words}")[0] == 0
    saved, design = scipy.io.loadmat("r.mat"), cfquant.BCD(**layer)
    assert_near(saved["precoder"], design(BAND, 72, bundle=12, **counts, **PAPER).precoder, 1e-9)
    assert_near(saved["se"], plain_se(BAND, saved["radiated"], 12, *counts.values()), 1e-9)
    assert (saved["format_version"], saved["packet_bytes"].shape) == (2, (5, 3, 3))
    assert run("decode r.mat --out d.npz")[0] == 0
    assert_near(np.load("d.npz")["radiated"], saved["radiated"], 1e-12)


def test_without_a_bundle_subcarriers_are_samples(run):
    assert "150 samples" in run(f"design {FILE} --budget 72 --out r.npz")[1]
    assert (np.load("r.npz")["se"].shape, np.load("r.npz")["format_version"]) == ((150, 4), 1)


def test_the_middle_of_a_short_last_bundle(run):
    plots = "--plot bits.png --plot-summary summary.png"
    assert run(f"design {FILE} --bundle 12 --middle --budget 72 --out r.npz {plots}")[0] == 0
    expected = cfquant.transmit(cfquant.BCD()(BAND[:, [6, 18, 27]], 72, **PAPER))
    assert_near(np.load("r.npz")["se"], plain_se(BAND, expected, 12), 1e-6)


def test_compare_draws_bands_and_judges_saved_designs(run):
    run(f"design {FILE} --bundle 12 --budget 72 --out r.npz")
    words = "--bundle 12 --budgets 72 --methods bcd saved:r.npz learned+middle --precision double"
    assert run(f"compare {SMALL} --samples 5 --subcarriers 30 {words}")[0] == 0
    expected = plain_se(BAND, np.load("r.npz")["radiated"], 12).sum(-1).mean()
    assert [float(row["sum_se"]) for row in rows()[:2]] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("counts", [{"bundle": 12}, {"bundle": 12, "user_antennas": 2}])
def test_every_simple_method_keeps_to_the_limits_of_a_band(counts):
    methods = {kind: kind for kind, entry in METHODS.items() if entry.simple} | {"best": "wmmse"}
    result = cfquant.compare(methods, BAND[:2], [72], **counts, **PAPER)
    totals = {name: float(se.sum()) for name, se in result.se.items()}
    assert min(totals.values()) > 0
    assert max(totals, key=totals.get) == "best"


def test_values_for_each_user_are_not_for_each_antenna(run):
    np.save("mask.npy", np.array([[1, 0], [1, 1], [0, 1]]))
    reading = FILE.replace('"user ', '"(user rx_antenna) ').partition(" --noise")[0]
    words = "--user-antennas 2 --streams 2 --user-noise 1e-12 2e-12 --priority 1 3 --mask mask.npy"
    assert run(f"design {reading} {words} --bundle 30 --budget 72 --out r.npz --plot p.png")[0] == 0
    own = {"user_noise": np.array([1e-12, 2e-12]), "priority": np.array([1.0, 3])}
    counts = {"bundle": 30, "user_antennas": 2, "streams": 2}
    design = cfquant.BCD()(BAND, 72, power=2.0, mask=np.load("mask.npy") > 0, **own, **counts)
    assert_near(np.load("r.npz")["precoder"], design.precoder, 1e-9)


def test_a_second_generation_network_from_a_file(run):
    network = EarlierUnrolled(3, generation=2, objective="fair")
    network.save("n.safetensors")
    output = run(f"design {FILE} --budget 72 --weights n.safetensors --out r.npz")[1]
    assert "learned for fair, joint update" in output
    expected = network(BAND.transpose(0, 1).flatten(0, 1), 72, **PAPER).precoder.detach()
    assert_near(np.load("r.npz")["precoder"], expected, 1e-9)
    words = f"compare {SMALL} --samples 4 --budgets 72 --methods learned:n.safetensors"
    assert run(f"{words} --by-iteration")[0] == 0
    assert "is for fair, and not for sum-rate" in run(f"{words}+sum-rate")[2]


def test_bundles_fit_a_budget_for_each_block():
    methods = {"whole": "bcd:3+matched", "codec": "codec+middle"}
    result = cfquant.compare(methods, BAND[:2], block_bytes=[24], bundle=12, **PAPER)
    assert all(18 < row["used"] <= 24 for row in result.rows())
    assert result.se["whole"].shape == (1, 2, 4)


@pytest.mark.parametrize("scenario", ["pilots: 4", "estimate_every: 6\nuser_antennas: 2"])
def test_a_drawn_band_is_read_back_as_advised(scenario, run):
    Path("s.yaml").write_text(f"users: 2\naps: 3\nantennas: 2\n{scenario}")
    output = run("draw --scenario s.yaml --setups 3 --realizations 2 --subcarriers 12 --out h.npz")[
        1
    ]
    reading = f"h.npz {output.partition('read it with')[2]} {LEVELS} --budget 60 --out r.npz"
    ours = cfquant.Scenario.from_yaml("s.yaml")
    drawn, counts = ours.draw_estimates(3, 2, 12, seed=0), {"user_antennas": ours.user_antennas}
    errors = drawn.error_cov.cdouble().expand(3, 2, 12, *drawn.error_cov.shape[3:])
    for words, part, bundle in (
        ("--bundle 4 --select subcarrier=4:12", slice(4, 12), {"bundle": 4}),
        ("", slice(None), {}),
    ):
        assert "over 3 setups" in run(f"design {reading} {words}")[1]
        known = drawn.estimate[:, :, part].cdouble()
        design = cfquant.BCD()(known, 60, error_cov=errors[:, :, part], **bundle, **counts, **PAPER)
        assert_near(np.load("r.npz")["precoder"].ravel(), design.precoder.flatten(), 1e-6)


def test_groups_keep_their_subcarriers_and_each_users_antennas(run):
    axes = '--axes "(user rx_antenna) subcarrier sample ap antenna" --user-antennas 2'
    assert run(f"draw band.npz {axes} --group 1 --setups 4 --bands --out h.npz")[0] == 0
    groups = np.load("h.npz")["H"].reshape(4, 5, 30, 2, 3, 2)
    users = BAND[:, :, :2].numpy(), BAND[:, :, 2:].numpy()
    assert all(any(np.array_equal(group, user) for user in users) for group in groups)


def test_the_bound_and_the_pilots(run):
    channel = SCENARIO.draw(3, 100, seed=0, dtype=torch.complex128)
    radiated, noise = cfquant.transmit(cfquant.BCD()(channel, 72, **PAPER)), PAPER["noise"]
    bound = 0.9 * cfquant.hardening_se(channel, radiated, noise=noise)
    plain = 0.9 * cfquant.spectral_efficiency(channel, radiated, noise=noise)
    charge = "--hardening --pilots 20 --coherence 200"

    words = "--samples 3 --budgets 72 --methods bcd --precision double"
    assert "Hardening bound" in run(f"compare {SMALL} {words} {charge}")[1]
    assert float(rows()[0]["sum_se"]) == pytest.approx(plain.sum(-1).mean())
    assert float(rows("hardening")[0]["sum_se"]) == pytest.approx(bound.sum(-1).mean())

    np.save("h.npy", channel.transpose(0, 1).numpy())
    axes = '--axes "realization setup user ap antenna"'
    assert run(f"design h.npy {axes} {LEVELS} --budget 72 {charge} --out r.npz")[0] == 0
    assert_near(np.load("r.npz")["hardening_se"], bound, 1e-9)

    terms = {"hardening": True, "pilots": 20, "coherence": 200}
    result = cfquant.compare({"bcd": cfquant.BCD()}, channel, [72], **terms, **PAPER)
    assert_near(result.hardening.se["bcd"][0], bound, 1e-9)


def test_an_unserved_sample_is_named(run):
    channel = BAND[:, 0].clone()
    channel[1], channel[3] = 0, channel[3] * 1e-6
    np.save("h.npy", channel.numpy())
    np.save("mask.npy", np.arange(5).repeat(12).reshape(5, 3, 4) != 2)
    words = f'h.npy --axes "sample user ap antenna" {LEVELS} --mask mask.npy'
    errors = run(f"design {words} --budget 72")[2]
    assert "no user is served in 1 of 5 samples, although they have a channel: 2 (" in errors
    errors = run(f"compare {words} --budgets 72 --methods bcd")[2]
    assert "bcd serves no user in some samples: 1 at 72" in errors


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            f"design {FILE} --bundle 12 --budget 72 --method learned-1",
            "learned-1 cannot honour --bundle",
        ),
        (
            f"design {FILE} --user-antennas 2 --budget 72 --method learned-2",
            "honour --user-antennas",
        ),
        (f"design {FILE} --budget 72 --method learned --objective max-min", "objective max-min"),
        (f"design {FILE} --bundle 12 --budget 72 --feedback", "feedback cannot honour --bundle"),
        (f"design {FILE} --budget 72 --middle", "needs --bundle"),
        (f"design {FILE} --budget 72 --streams 2", "streams must be at most user_antennas"),
        (f"design {FILE} --budget 72 --user-antennas 3", "does not divide"),
        (f"design {FILE} --budget 72 --hardening", "which samples share a setup"),
        (f"design {FILE} --budget 72 --pilots 4", "both --pilots and --coherence"),
        (f"design {FILE} --bundle 12 --budget-bytes 40", "give --block-bytes"),
        (
            f"design {FILE.replace('subcarrier', 'time')} --bundle 12 --budget 72",
            "named `subcarrier`",
        ),
        ("compare --subcarriers 24", "need --bundle"),
        ("compare --bundle 12 --hardening", "for one subcarrier"),
        ("compare --pilots 200 --coherence 200", "leave no data"),
        ("compare --methods uniform-rzf+joint", "does not take the joint update"),
        (
            "train --model.start fixed --data.bundle 12 --data.validation_size 2 "
            "--trainer.accelerator cpu",
            "bundle",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_refusals(line, message, run):
    status, _, errors = run(line)
    assert status == 1
    assert message in errors.splitlines()[-1]


@pytest.mark.filterwarnings("ignore")
def test_a_network_trains_on_bundles_for_its_worst_user(run, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    status, output, errors = run(
        "train --model.network own_network:Rescorer --model.objective max-min --out run "
        "--data.scenario.users 2 --data.scenario.aps 3 --data.scenario.user_antennas 2 "
        "--data.bundle 4 --data.streams 2 --data.cluster 2 --data.varied 0 --data.budgets [96] "
        "--data.batch_size 4 --data.validation_size 4 --trainer.max_steps 2 "
        "--trainer.accelerator cpu --trainer.logger false --trainer.enable_progress_bar false"
    )
    assert status == 0, errors
    assert "worst-user SE" in output
    assert "not finite: 0" in output
    options = "--users 2 --aps 3 --user-antennas 2 --streams 2 --bundle 4 --subcarriers 8"
    network = "own_network:Rescorer:run/best.safetensors"
    assert run(f"compare {options} --samples 2 --budgets 96 --methods {network}")[0] == 0


def test_sionnas_ofdm_chain_measures_the_same_sinr():
    pytest.importorskip("sionna.phy", reason="Sionna is optional")
    from examples.sionna_ofdm import simulate

    measured, predicted, lost = simulate()
    errors = 10 * (measured / predicted).log10()
    assert predicted.max() > 10 * predicted.min() > 0
    assert errors.abs().max() < 1  # dB; 840 symbols leave 0.2 in each entry
    assert errors.mean(0).abs().max() < 0.1
    assert not lost.any()
