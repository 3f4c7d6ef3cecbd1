import math

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

import cfquant
from cfquant import Unrolled, steps
from cfquant.networks.earlier import EarlierUnrolled
from cfquant.problem.plan import WHOLE, Plan
from tests.support import UNIT, assert_feasible, assert_near, assert_same_design, rayleigh, sum_se

GENERATIONS = {"first": {"generation": 1}, "second": {"generation": 2, "sweeps": 2}}
both_generations = pytest.mark.parametrize("generation", GENERATIONS.values(), ids=GENERATIONS)


def shaken(size=0.2, seed=0, layers=3, generation=1, **settings):
    """A network whose every weight matters."""
    network = EarlierUnrolled(layers, generation=generation, **settings).double()
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for part in network.parameters():
            part += size * torch.randn(part.shape, generator=generator)
    return network


@pytest.mark.parametrize(("dtype", "error"), [(torch.complex64, 1e-5), (torch.complex128, 1e-8)])
def test_untrained_it_is_the_exact_algorithm(dtype, error, backend):
    channel = rayleigh(4, 4, 5, 2, dtype=dtype)
    with torch.no_grad():
        learned = EarlierUnrolled(generation=1, backend=backend)(channel, 90, **UNIT)
    assert_same_design(learned, cfquant.BCD(5, backend=backend)(channel, 90, **UNIT), error)


@pytest.mark.parametrize("objective", ["sum-rate", "fair"])
def test_untrained_the_second_generation_is_the_joint_algorithm(objective, backend):
    channel, settings = rayleigh(4, 4, 5, 2), {"update": "joint", "objective": objective}
    with torch.no_grad():
        learned = EarlierUnrolled(4, backend=backend, generation=2, objective=objective)(
            channel, 90, **UNIT
        )
    assert_same_design(learned, cfquant.BCD(4, **settings)(channel, 90, **UNIT), 1e-8)


def test_softness_is_that_of_the_steps():
    channel = rayleigh(2, 4, 3, 2)
    state = steps.start(channel, 40, objective="sum-rate", **UNIT)
    for update in (steps.update_jointly, steps.update_precoder):
        state = steps.update_bits(update(steps.update_gains(state)), softness=0.7)
    soft = EarlierUnrolled(2, generation=2)(channel, 40, softness=0.7, **UNIT)
    assert_near(soft.gate, steps.finish(state).gate, 1e-8)
    assert_near(soft.objective, steps.finish(state).objective, 1e-8)


@pytest.mark.parametrize(
    ("shape", "budget"),
    [((3, 4, 2), 40), ((3, 4, 2), 150), ((18, 3, 4), 500), ((2, 2, 16), 200), ((3, 4, 2), None)],
)
@both_generations
def test_back_ends_agree_on_values_and_gradients(shape, budget, generation):
    designs, gradients = [], []
    for backend in ("kernel", "torch"):
        network, channel = (
            shaken(0.1, backend=backend, **generation),
            rayleigh(3, *shape).requires_grad_(),
        )
        total = None if budget is None else torch.tensor(float(budget), requires_grad=True)
        bits = torch.arange(12).view(4, 3) % 5 if budget is None else None
        designs.append(design := network(channel, total, bits=bits, **UNIT))
        loss = (
            sum_se(channel, design, 0.1).sum()
            + design.eta.sum()
            + design.objective.sum()
            + design.gain.sum()
        )
        gradients.append(
            torch.autograd.grad(loss, [channel, *network.parameters()] + [total] * bool(budget))
        )
    assert_same_design(*designs, 1e-8)
    for pair in zip(*gradients, strict=True):
        assert_near(*pair, 1e-6)


@pytest.mark.parametrize("softness", [0, 0.5])
@both_generations
def test_gradients_against_finite_differences(generation, softness):
    network = shaken(0.1, **generation)

    def run(channel, constant, mixing):
        values = {"constant": constant, "mixing": mixing}
        design = torch.func.functional_call(
            network, values, (channel, 45), UNIT | {"softness": softness}
        )
        return design.precoder, design.eta

    inputs = (rayleigh(3, 3, 2).requires_grad_(), network.constant, network.mixing)
    assert torch.autograd.gradcheck(run, inputs, eps=1e-7, fast_mode=True)


@pytest.mark.parametrize("backend", ["kernel", "torch"])
@given(
    shape=st.tuples(st.integers(1, 18), st.integers(1, 4), st.integers(1, 5)),
    bits=st.floats(0, 13),
    size=st.sampled_from([0.3, 3, 1000]),
    snr=st.floats(-30, 70),
    seed=st.integers(0, 1000),
)
def test_limits_hold_whatever_the_weights(backend, shape, bits, size, snr, seed):
    channel, budget = rayleigh(3, *shape, seed=seed, dtype=torch.complex64), bits * math.prod(shape)
    channel[0, 0], channel[1] = 0, 0
    with torch.no_grad():
        design = shaken(size, seed, backend=backend)(
            channel, budget, power=2.0, noise=10 ** (-snr / 10)
        )
    assert_feasible(design, budget, 2.0)


def test_relabelling_users_permutes_the_result_and_units_do_not_matter():
    network, channel, order = shaken(), rayleigh(4, 5, 4, 2), [3, 0, 4, 1, 2]
    plain = network(channel, 100, **UNIT)
    moved = network(1e-5 * channel[:, order], 100, power=4.0, noise=4e-11)
    assert torch.equal(moved.bits, plain.bits[..., order])
    assert_near(moved.precoder, 2 * plain.precoder[..., order], 1e-8)


def test_a_bad_sample_spoils_no_weights_gradient(backend):
    network, channel = shaken(backend=backend), rayleigh(3, 3, 3, 2)
    channel[1, 0, 0, 0] = math.nan
    design = network(channel, torch.tensor([40, 40, math.nan]), **UNIT)
    assert design.objective.isnan().all(-1).tolist() == [False, True, True]
    design.objective[0].sum().backward()
    assert all(part.grad.isfinite().all() and part.grad.any() for part in network.parameters())


def test_options_are_honoured():
    mask = torch.tensor([[1, 0, 1], [1, 1, 1], [0, 1, 1]]).bool()
    design = shaken()(rayleigh(8, 3, 3, 2), 60, ap_budget=14, mask=mask, **UNIT)
    assert (2 * design.bits.sum(-1) <= 14).all()
    assert not design.bits[:, ~mask].any()


def test_compile_and_vmap():
    network, channel = shaken(layers=1), rayleigh(3, 3, 2, 2)
    expected = network(channel, 40, **UNIT)
    assert_same_design(
        torch.compile(network, fullgraph=True, backend="aot_eager")(channel, 40, **UNIT),
        expected,
        1e-10,
    )
    assert_same_design(torch.vmap(lambda h: network(h, 40, **UNIT))(channel), expected, 1e-10)


def test_saved_weights_come_back(tmp_path):
    network = shaken(quantizer="matched", learn="heads").float()
    network.save(tmp_path / "w.safetensors")
    loaded, channel = Unrolled.load(tmp_path / "w.safetensors"), rayleigh(3, 3, 2)
    assert repr(loaded) == repr(network)
    assert_same_design(loaded(channel, 40, **UNIT), network(channel, 40, **UNIT))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-9], "damaged"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: b"", "damaged"),
        (
            lambda data: data.replace(b'"format_version":"1"', b'"format_version":"7"'),
            "newer cfquant",
        ),
        (lambda data: data.replace(b'layers\\": 3', b'layers\\": 4'), "do not fit"),
        (lambda data: safetensors.torch.save({"w": torch.ones(2)}), "does not hold"),
    ],
)
def test_damaged_and_foreign_weights_are_refused(damage, message, tmp_path):
    shaken().save(path := tmp_path / "w.safetensors")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        Unrolled.load(path)


def test_a_program_that_hands_tweaks_to_an_operator_is_told_what_to_do():
    channel, one, tweaks = rayleigh(3, 3, 2), torch.tensor(1.0), torch.zeros(5, 77)
    with pytest.raises(ValueError, match=r"pretrained\(generation=\)"):
        torch.ops.cfquant.bcd(channel, 40 * one, one, one, 5, tweaks=tweaks)
    with pytest.raises(ValueError, match=r"pretrained\(generation=\)"):
        torch.ops.cfquant._steps([channel, tweaks], "channel tweaks", *Plan(WHOLE, 5))
