import warnings

import pytest
import torch
from torch.utils._pytree import tree_map_only

from tests.backends.simulator.simulated_gpu import simulated_gpu

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture
def driver():
    """The stand-in driver. Meanwhile CPU tensors take the path of CUDA tensors."""
    with simulated_gpu() as stand_in:
        yield stand_in


@pytest.fixture(params=["simulator", pytest.param("cuda", marks=needs_gpu)])
def on_gpu(request):
    """Calls a function with its tensors on a GPU, and brings the results back.

    The simulator runs it in each of the `schedules`, which must agree to the last bit.
    """

    def simulated(function, *arguments, schedules=("lockstep", "first")):
        results = []
        for schedule in schedules:
            with simulated_gpu(schedule) as stand_in:
                results.append(function(*arguments))
            assert stand_in.launches
        for other in results[1:]:
            torch.testing.assert_close(other, results[0], rtol=0, atol=0, equal_nan=True)
        return results[0]

    def real(function, *arguments, schedules=()):
        moved = tree_map_only(torch.Tensor, torch.Tensor.cuda, arguments)
        return tree_map_only(torch.Tensor, torch.Tensor.cpu, function(*moved))

    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*so cfquant uses")  # PyTorch must not step in
        yield real if request.param == "cuda" else simulated
