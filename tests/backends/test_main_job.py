"""What the default network costs a GPU, counted on the meta device."""

import pytest
import torch

import cfquant
from benchmarks.launches import launches
from tests.backends.test_devices import StaysOnDevice, needs_gpu, on_meta
from tests.options import OPTIONS
from tests.support import PAPER, UNIT, assert_near, mostly_exhaustive, paper_channels, rayleigh

NOISE = PAPER["noise"]


def on_device(*shape):
    return torch.empty(shape, dtype=torch.complex64, device="meta")


def training_step(network, optimizer, channel, budget=2048, **levels):
    levels = levels or PAPER
    optimizer.zero_grad()
    design = network(channel, budget, softness=0.5, **levels)
    (-cfquant.expected_se(channel, design, noise=levels["noise"]).mean()).backward()
    optimizer.step()


def watched(call):
    """Its launches, with a look inside cfquant's own operators, and all operators by name."""
    with StaysOnDevice(tables=True) as watch:
        return launches(call), watch


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_a_design_takes_at_most_5000_operators_and_never_waits(quantizer):
    network = cfquant.Unrolled.pretrained(quantizer).to("meta")
    count, watch = watched(lambda: network(on_device(64, 16, 16, 4), 2048, **PAPER))
    assert "aten::topk" in watch.operators  # the pass was seen
    assert count <= 5000
    assert watch.in_double < 0.2 * count


def test_a_training_step_takes_at_most_10000_and_never_waits():
    network = cfquant.Unrolled().to("meta")
    optimizer = torch.optim.SGD(network.parameters(), 0.1, momentum=0.9, foreach=True)  # as on CUDA
    count, watch = watched(lambda: training_step(network, optimizer, on_device(64, 16, 16, 4)))
    assert all(part.grad.is_meta for part in network.parameters())
    assert count <= 10_000
    assert watch.in_double < 0.2 * count


@pytest.mark.parametrize("option", mostly_exhaustive("all", *OPTIONS))
def test_no_option_makes_it_wait(option):
    channel, budget, objective, keywords = on_meta(2, option)
    network = cfquant.Unrolled(1, objective=objective).to("meta")

    def both():
        soft = network(channel, budget, softness=0.5, **keywords)
        cfquant.expected_se(channel, soft, noise=0.1).sum().backward()
        cfquant.transmit(network(channel, budget, **keywords))

    watched(both)


@pytest.mark.parametrize("rows", [{}, {"bundle": 2, "user_antennas": 2}])
def test_the_metrics_never_wait(rows):
    channel = on_device(3, 4, 4, 2, 2).requires_grad_()
    design = cfquant.BCD(1)(channel, 40, **UNIT, **rows)

    def measured():
        radiated = cfquant.transmit(design)
        se = cfquant.spectral_efficiency(channel, radiated, noise=0.1, **rows)
        se = se.sum() + cfquant.expected_se(channel, design, noise=0.1, **rows).sum()
        se = se if rows else se + cfquant.hardening_se(channel, radiated, noise=0.1).sum()
        cfquant.charge_pilots(se, pilots=2, coherence=20)

    watched(measured)


@pytest.mark.parametrize("given", [{}, {"doppler": 0.05, "noise": 0.01}, {"bands": True}])
def test_prediction_never_waits(given):
    history = on_device(2, 4, *[3] * ("bands" in given), 3, 2, 2).requires_grad_()
    with StaysOnDevice(tables=True):
        forecast = cfquant.predict(history, **given)
        forecast.estimate.abs().sum().backward()


@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("softness", [0.0, 0.5])
def test_it_compiles_as_one_graph(softness, compiler):
    network = cfquant.Unrolled(1, rounds=1, backend="torch")
    channel = rayleigh(2, 3, 3, 2, dtype=torch.complex64)

    def se(channel):
        design = network(channel, 40, softness=softness, **UNIT)
        if softness:
            return cfquant.expected_se(channel, design, noise=0.1)
        return cfquant.spectral_efficiency(channel, cfquant.transmit(design), noise=0.1)

    with torch.set_grad_enabled(softness > 0):
        found, expected = (
            torch.compile(se, backend=compiler, fullgraph=True)(channel),
            se(channel),
        )
    assert_near(found, expected, 1e-5)
    if softness:
        slopes = (
            torch.autograd.grad(x.sum(), network.head.direct.weight) for x in (found, expected)
        )
        assert_near(*(slope for (slope,) in slopes), 1e-3)


@pytest.mark.parametrize(
    ("sizes", "gain", "bits", "quantizer"),
    [({"antennas": 1}, 20, 8, "fixed"), ({"users": 8, "aps": 8}, 40, 8, "matched")],
)
def test_complex64_loses_nothing_at_a_high_snr(sizes, gain, bits, quantizer):
    """This is the need for double precision in the streams' systems and in a pass's factors."""
    channel, found = paper_channels(3, **sizes) * 10 ** (gain / 20), []
    budget, network = (
        bits * channel[0].numel(),
        cfquant.Unrolled(4, quantizer=quantizer, backend="torch"),
    )
    for given in (channel, channel.cdouble()):
        soft = cfquant.expected_se(
            given, network(given, budget, softness=0.5, **PAPER), noise=NOISE
        )
        radiated = cfquant.transmit(network(given, budget, **PAPER))
        real = cfquant.spectral_efficiency(given, radiated, noise=NOISE)
        slope = torch.autograd.grad(soft.sum(), network.head.direct.weight)[0]
        found.append((soft.sum(-1).double(), real.sum().double(), slope))
    for single, double, within in zip(*found, (1e-3, 5e-3, 0.02), strict=True):
        assert_near(single, double, within)


@needs_gpu
def test_a_captured_training_step_and_design_replay():
    network, channel = cfquant.Unrolled().cuda(), paper_channels(8).cuda()
    optimizer, graph = torch.optim.SGD(network.parameters(), 1e-3), torch.cuda.CUDAGraph()

    def job():
        training_step(network, optimizer, channel)
        with torch.no_grad():
            return network(channel, 2048, **PAPER)

    with torch.cuda.stream(torch.cuda.Stream()):
        job()
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        design = job()
    graph.replay()
    with torch.no_grad():
        assert torch.equal(design.precoder, network(channel, 2048, **PAPER).precoder)
