"""A method as it enters a track: what it is told on each problem, and what it cannot do."""

import dataclasses
from typing import Any

import torch
from torch import nn

from cfquant.evaluate.capabilities import objection
from cfquant.evaluate.leaderboard.tracks import BUNDLE, Problem
from cfquant.evaluate.methods import Method, parameters_of
from cfquant.evaluate.outputs import Unable, other_quantizer
from cfquant.evaluate.problems import Chunk
from cfquant.evaluate.saved import Saved
from cfquant.networks.graph_network import GraphNetwork
from cfquant.networks.loading import UNROLLED
from cfquant.solver.bcd import BCD


class Entrant:
    """One seed of a method: a callable, or a text as the commands read it.

    In a text, {case} and {quantizer} stand for those of each problem. `stated` is the number of
    its parameters, if the user has said.
    """

    def __init__(
        self, name: str, given: Any, device: torch.device, stated: int | None = None
    ) -> None:
        self.name, self.given, self.device, self.stated = name, given, device, stated
        self._methods: dict[tuple[Any, str], Method] = {}

    def method(self, problem: Problem) -> Method:
        """Made once for each quantizer."""
        text = self.given if isinstance(self.given, str) else None
        if text is not None:
            text = text.replace("{case}", problem.case).replace("{quantizer}", problem.quantizer)
        key, quantizer = (text, problem.quantizer), problem.quantizer or None
        if key not in self._methods:
            if text is None:
                self._methods[key] = Method.of(self.name, self.given, quantizer)
            else:
                self._methods[key] = made = Method.parse(text, quantizer)
                if isinstance(made.call, nn.Module):
                    made.call.to(self.device)
        return self._methods[key]

    def parameters(self, problem: Problem) -> int | None:
        """The stated number, since a callable can hide weights from any count. Else the count."""
        method = self.method(problem)
        is_ours = method.entry.target or type(method.call) in (BCD, *UNROLLED, GraphNetwork)
        return method.parameters if is_ours or self.stated is None else self.stated

    def prepared(self, problem: Problem, chunk: Chunk) -> tuple[Method, Chunk]:
        """The method, and the samples with all that it may be told. Raises `Unable`."""
        method, is_band = self.method(problem), chunk.subcarriers is not None
        named, is_saved = parameters_of(method.call), isinstance(method.call, Saved)
        if isinstance(method.call, Saved) and not method.call.path(problem.budget).exists():
            raise Unable(f"there is no file {method.call.path(problem.budget)}")
        if problem.quantizer and method.quantizer not in (None, problem.quantizer):
            raise other_quantizer(str(method.quantizer), problem.quantizer)  # as its text says
        in_bundles = method.entry.target or method.middle or is_saved or "bundle" in named
        if is_band and in_bundles and not method.entry.whole_band:
            chunk = chunk.with_keywords(bundle=BUNDLE)

        # One name serves a whole track, also where a case has nothing to trust or to look back on.
        names = chunk.keywords.keys()
        has_errors = not names.isdisjoint({"error_cov", "phase_error"})
        trusting, last = method.trusting and has_errors, method.last and "history" in names
        fitted = dataclasses.replace(method, trusting=trusting, last=last)
        refusal = objection(fitted, names, is_band, is_band=is_band, flags=False)
        if refusal and has_errors:  # one that knows of no errors designs from the estimate alone
            fitted = dataclasses.replace(fitted, trusting=True)
            refusal = objection(fitted, names, is_band, is_band=is_band, flags=False)
        if refusal:
            raise Unable(refusal.replace(f"the method {method.kind}", "it"))
        return fitted, chunk
