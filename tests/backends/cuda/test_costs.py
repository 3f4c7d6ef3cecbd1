"""What a call costs a GPU: launches, kernels to compile, instructions and registers."""

import collections

import numpy as np
import pytest
import torch
import yaml

import cfquant
from benchmarks import ptx
from benchmarks.launches import launches
from cfquant.backends.kernel import cpu, gpu
from cfquant.training.variation import nearby
from tests.backends.cuda.conftest import needs_gpu
from tests.backends.simulator import toolkit
from tests.options import with_options
from tests.support import PAPER, ROOT, UNIT, paper_channels, rayleigh, sum_se

RECIPES = [
    pytest.param(path, id=path.stem, marks=[] if path.stem == "fixed-fair-3" else pytest.mark.slow)
    for path in sorted(ROOT.glob("train/*.yaml"))
]


@pytest.mark.parametrize(
    ("layer", "option"),
    [
        (cfquant.BCD, "plain"),
        (cfquant.BCD, "all"),
    ],
)
def test_launches_are_few_whatever_the_aps_and_the_depth(layer, option):
    counts = set()
    for aps, depth in ((2, 2), (9, 6)):
        channel, budget, keywords = with_options(rayleigh(2, 3, aps, 2), 40, option)
        keywords.pop("objective", None)
        keywords.pop("antenna_power", None)  # its prices move between launches
        module, channel = layer(depth), channel.requires_grad_()

        def forward(module=module, channel=channel, budget=budget, keywords=keywords):
            return module(channel, budget, **keywords).objective

        counts.add((launches(forward), launches(lambda: forward().sum().backward())))
    ((alone, with_backward),) = counts
    assert alone <= 100
    assert alone < with_backward <= 200


@pytest.mark.parametrize("quantizer", ["fixed", "matched"])
def test_launches_of_transmit_and_the_se(quantizer):
    channel = rayleigh(2, 3, 2, 2)
    design = cfquant.BCD(1)(channel, 40, **UNIT)
    assert launches(lambda: sum_se(channel, design, 0.1, quantizer)) <= 100


def test_the_count_sees_into_operators():
    channel = rayleigh(2, 3, 2, 2)
    assert launches(lambda: cfquant.BCD(1, backend="torch")(channel, 40, **UNIT)) > 500


def test_the_launcher_adds_no_operator(driver):
    channel = rayleigh(2, 3, 2, 4)
    cfquant.BCD()(channel, 40, **UNIT)
    on_gpu = launches(lambda: cfquant.BCD(1)(channel, 40, **UNIT))
    assert on_gpu == 4  # three numbers become tensors, and the kernel runs


@pytest.mark.exhaustive
def test_passes_add_no_launch(driver):
    channel, layer = rayleigh(2, 3, 2, 4), cfquant.BCD(2, passes=8)
    layer(channel, 40, **UNIT)
    driver.launches.clear()
    assert launches(lambda: layer(channel, 40, **UNIT)) == 4
    assert len(driver.launches) == 1


def test_training_over_varied_sizes_needs_few_kernels():
    random, classes = np.random.default_rng(0), set()
    scenarios = {_size(nearby(cfquant.Scenario(), random)) for _ in range(300)}
    for size in scenarios:
        call = ptx.plain_call("forward", torch.ones(1, *size, dtype=torch.complex64))
        classes.add(tuple(gpu.known_words(call).items()))
    assert len(scenarios) > 200
    assert len(classes) <= 11


@pytest.fixture
def met(monkeypatch):
    """The kernels that a GPU would need for the calls meanwhile, each with its calls' sizes."""
    kernels, launch = collections.defaultdict(set), cpu.launch

    def noting(call):
        known = call.form.dtype, *gpu.known_words(call).items()
        sizes = dict(call.form.sizes)
        kernels[gpu._is_whole(call.form), known].add((sizes["aps"], sizes["antennas"]))
        launch(call)

    monkeypatch.setattr(cpu, "launch", noting)
    return kernels


def test_a_networks_steps_need_the_same_kernels_at_every_size_and_with_every_option(met):
    counts = []
    for shape, option in [((3, 2, 4), "plain"), ((18, 17, 1), "all"), ((2, 3, 20), "ap_budget")]:
        channel, budget, keywords = with_options(rayleigh(1, *shape), 40, option)
        network = cfquant.Unrolled(2, model="paper", objective=keywords.pop("objective", None))
        soft = network(channel.requires_grad_(), budget, softness=0.5, **keywords)
        soft.precoder.abs().sum().backward()
        counts.append(len(met))
    assert counts[0] == counts[-1] <= 12  # six stages in two directions


@pytest.mark.parametrize("recipe", RECIPES)
def test_no_recipe_meets_more_than_24_kernels(recipe, met, cli):
    """A longer run could add only whole descents at other sizes, and it has none of those."""
    small = ("--data.batch_size", 2, "--data.validation_size", 1, "--data.budgets", "[1024]")
    if "start" in yaml.safe_load(recipe.read_text()).get("model", {}):  # an earlier run's weights
        small += ("--model.start", ROOT / "checkpoints" / f"{recipe.stem}.safetensors")
    status, _, errors = cli("train", "--config", recipe, *small, "--trainer.max_steps", 8)
    assert status == 0, errors
    assert 0 < len(met) <= 24
    assert {size for (is_whole, _), sizes in met.items() if is_whole for size in sizes} == {(16, 4)}


def _size(scenario):
    return scenario.users, scenario.aps, scenario.antennas


@pytest.mark.exhaustive
def test_the_forward_pass_executes_few_instructions_and_fewer_in_float64():
    counts = ptx.executed(ptx.plain_call("forward", paper_channels(16)))
    assert 300_000 < counts.total() <= 650_000  # the least is its multiply-adds
    assert 0 < ptx.float64_share(counts) < 0.02


@pytest.mark.exhaustive
@pytest.mark.parametrize("direction", ptx.PASSES)
@pytest.mark.parametrize(
    ("antennas", "architecture"),
    [(4, name) for name in ptx.ARCHITECTURES] + [(n, "sm_120") for n in (1, 2, 3)],
)
def test_nothing_spills(antennas, architecture, direction, tmp_path):
    ptxas, path = toolkit.tool("ptxas"), tmp_path / "kernel.ptx"
    path.write_text(gpu.ptx(ptx.plain_call(direction, paper_channels(1, antennas=antennas))))
    try:
        assembled = ptx.assemble(path, architecture, ptxas)
    except ValueError as error:
        if "not defined for option" not in str(error):
            raise
        pytest.skip(f"this ptxas does not know {architecture}")
    assert assembled.registers > 0
    assert assembled.spilled == 0


def test_the_words_of_a_call_fit_a_kernels_parameters(driver):
    cfquant.BCD(1)(rayleigh(3, 2, 4), 40, **UNIT)
    assert sum(driver.launches[-1].kernel.parameter_sizes) <= 4096  # the limit before PTX 8.1


def test_the_command_writes_the_text_that_the_driver_gets(driver, tmp_path):
    sizes = ["--users", "3", "--aps", "2", "--antennas", "4"]
    ptx.main([*sizes, "--dtype", "complex128", "--out", str(tmp_path), "--arch"])
    channel = rayleigh(3, 2, 4).requires_grad_()
    cfquant.BCD(1)(channel, 40, **UNIT).objective.sum().backward()
    paths = (tmp_path / f"{direction}_complex128.ptx" for direction in ptx.PASSES)
    assert [path.read_text() for path in paths] == driver.loaded


@needs_gpu
def test_a_captured_graph_replays_on_new_channels():
    layer, graph = cfquant.BCD(backend="kernel"), torch.cuda.CUDAGraph()
    held, other = (paper_channels(8, seed).cuda() for seed in (0, 1))
    expected = layer(other, 2048, **PAPER)
    with torch.cuda.graph(graph):
        design = layer(held, 2048, **PAPER)
    held.copy_(other)
    graph.replay()
    assert torch.equal(design.precoder, expected.precoder)


@needs_gpu
def test_a_side_stream_orders_the_kernel_behind_its_input():
    layer, channel = cfquant.BCD(backend="kernel"), paper_channels(8).cuda()
    expected, late = layer(channel, 2048, **PAPER), torch.zeros_like(channel)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)
        design = layer(late.copy_(channel), 2048, **PAPER)
    torch.cuda.synchronize()
    assert torch.equal(design.precoder, expected.precoder)
