"""The streams of some bands as the compiled code holds them, at power = noise = 1."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfquant.backends.simd.threads import run_in_threads
from cfquant.fronthaul.bands.bundles import at_nodes
from cfquant.fronthaul.bands.kernel.workspace import LANES, LAYOUT, Arrays
from cfquant.fronthaul.bands.problem import Bands
from cfquant.fronthaul.bands.slopes import Slopes
from cfquant.problem.combining import combined
from cfquant.problem.objectives import OBJECTIVES
from cfquant.problem.options import Inputs
from cfquant.problem.plan import Iterate
from cfquant.support.tensors import nonzero, per_sample


class Streams:
    """The `arrays` of S bands, in bundles of this many subcarriers."""

    def __init__(self, problem: Bands, bundle: int) -> None:
        self.inputs, self.rows, self.entries, portions = at_nodes(problem, bundle)
        self.slopes = Slopes(problem)
        self.objective = "fair" if self.slopes.goal.worst else problem.objective  # see `Slopes`
        self.is_steady = self.rows.antennas == 1 and not self.slopes.goal.worst  # see `follow`
        (samples, bundles), (aps, antennas) = portions.shape, problem.channel.shape[-2:]
        users = problem.allowed.shape[-1]
        coefficients = (samples, bundles, aps, antennas, users)
        self.arrays: Arrays = Arrays(
            *self._links(combined(self.inputs, self.rows)),
            portions=torch.stack([self.entries, portions], -1).numpy(),
            priority=problem.priority.repeat_interleave(self.rows.streams, -1).double().numpy(),
            precoder=np.zeros(coefficients, complex),
            powers=np.zeros((samples, bundles, aps, users)),
            leaks=np.zeros((samples, bundles, users, users)),
            shares=np.ones((samples, bundles, aps)),
            pivots=np.ones(coefficients),
            rates=np.zeros((samples, users)),
        )

    def runner(self, entry: Callable[..., None], by_antennas: bool) -> Callable[..., None]:
        """A compiled entry, to be called with its arguments after the `arrays`."""
        samples, bundles, aps, antennas, nodes, users = self.arrays.channel.shape
        stride, links = -(-users // LANES) * LANES, aps * antennas
        rows = (nodes - 1) * stride + users
        sizes = {"bundles": bundles, "aps": aps, "antennas": antennas, "users": users, "rows": rows}
        sizes |= {"columns": links + 1, "factor_rows": nodes + links, "residual": max(rows, links)}
        settings = {
            "nodes": nodes,
            "stride": stride,
            "streams": self.rows.streams,
            "objective": OBJECTIVES.index(self.objective),
            "uncertain": self.arrays.errors.size > 0,
            "known_gain": self.inputs.known_gain is not None,
            "by_antennas": by_antennas,
            "by_rows": not by_antennas,
        }
        words, idle = LAYOUT.on_cpu(sizes | settings, np.float64), list[np.ndarray]()

        def run(*arguments: Any) -> None:
            def work(first: int, last: int) -> None:
                try:  # a thread takes up a workspace that is already mapped, if there is one
                    memory = idle.pop()
                except IndexError:
                    memory = LAYOUT.memory(words, np.float64)
                entry(words, memory, first, last, self.arrays, *arguments)
                idle.append(memory)

            run_in_threads(work, samples, least_share=1)

        return run

    def branch_powers(self) -> np.ndarray:
        """Those of the precoder, (S, B, L, K)."""
        parts = self.arrays.precoder.view(float)
        squares = np.einsum("sblnk,sblnk->sblk", parts, parts)
        return squares[..., ::2] + squares[..., 1::2]

    def user_rates(self) -> Tensor:
        """(S, users), as the last call left them."""
        return torch.from_numpy(self.arrays.rates).unflatten(-1, (-1, self.rows.streams)).sum(-1)

    def middles(self) -> Tensor:
        """Each bundle's channel (S, B, K, L, N) in its front rows. See `problem.bundles`."""
        return torch.from_numpy(self.arrays.channel)[..., 0, :].movedim(-1, 2)

    def follow(self, active: np.ndarray, pace: float) -> None:
        """For some samples (S,), bring the combiners up to date, and level the users' rates."""
        arrays = self.arrays
        if self.rows.antennas > 1:
            precoder = torch.from_numpy(arrays.precoder)
            iterate = Iterate(precoder=precoder, odds=torch.zeros_like(precoder.real[..., 0, :]))
            channel, errors = self._links(combined(self.inputs, self.rows, iterate))
            # A silent stream's combiner is zero. It keeps its last one, or it could never return.
            new = active[:, None, None, None] & channel.any((2, 3))
            np.copyto(arrays.channel, channel, where=new[:, :, None, None])
            if errors.size:
                np.copyto(arrays.errors, errors, where=new.any(2)[:, :, None, None, None])
        if self.slopes.goal.worst:
            self.slopes.level(self.user_rates(), torch.from_numpy(pace * active[:, None]))
            boost = self.slopes.boost / nonzero(self.slopes.boost.mean(-1, keepdim=True))
            arrays.priority[active] = boost.repeat_interleave(self.rows.streams, -1).numpy()[active]

    def _links(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """The channel, and its errors' mean over each bundle."""
        nodes, entries = self.rows.bundle, self.entries.unsqueeze(-1)
        channel = inputs.channel.unflatten(2, (nodes, -1)).permute(0, 1, 4, 5, 2, 3)
        errors = channel.new_zeros((*channel.shape[:3], 0, 0, 0))
        if inputs.error_cov is not None:
            counted = (torch.arange(nodes, device="cpu") < entries) / entries
            errors = (inputs.error_cov.unflatten(2, (nodes, -1)) * per_sample(counted, 4)).sum(2)
            errors = errors.movedim(2, -1)
        return channel.resolve_conj().contiguous().numpy(), errors.contiguous().numpy()
