"""A method as it enters a track: what it is told on each problem, and what it cannot do."""

import dataclasses
from typing import Any

import torch
from torch import nn

from cfquant.benchmarking.tracks import BUNDLE, Problem
from cfquant.studies.capabilities import objection
from cfquant.studies.methods import Method, parameters_of
from cfquant.studies.problems import Chunk
from cfquant.studies.saved import Saved


class Unable(NotImplementedError):
    """The method cannot solve this problem. The message says why."""


class Entrant:
    """One seed of a method: a callable, or a text as the commands read it.

    In a text, {case} and {quantizer} stand for those of each problem.
    """

    def __init__(self, name: str, given: Any, device: torch.device) -> None:
        self.name, self.given, self.device = name, given, device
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

    def prepared(self, problem: Problem, chunk: Chunk) -> tuple[Method, Chunk]:
        """The method, and the samples with all that it may be told. Raises `Unable`."""
        method, is_band = self.method(problem), chunk.subcarriers is not None
        named, is_saved = parameters_of(method.call), isinstance(method.call, Saved)
        if isinstance(method.call, Saved) and not method.call.path(problem.budget).exists():
            raise Unable(f"there is no file {method.call.path(problem.budget)}")
        if problem.quantizer and (own := _quantizer_of(method)) not in (None, problem.quantizer):
            raise Unable(f"it is for the {own} quantizer alone")
        if problem.quantizer and not method.entry.target and "quantizer" in named:
            chunk = chunk.with_keywords(quantizer=problem.quantizer)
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


def _quantizer_of(method: Method) -> object:
    """The one that its text names, or that a network says its weights are for."""
    trained = getattr(method.call, "quantizer", None) if method.parameters else None
    return trained if isinstance(trained, str) else method.quantizer
