"""What `cfquant design` prints and draws."""

import argparse
import math

import numpy as np
import torch
from torch import Tensor

from cfquant.cli import common
from cfquant.cli.sources import Source
from cfquant.evaluate import outputs
from cfquant.evaluate.limits import Limits
from cfquant.evaluate.methods import Method
from cfquant.evaluate.problems import Chunk
from cfquant.evaluate.runner import UTILITY_FIGURES, column_of, utility_figure
from cfquant.evaluate.se_counting import Moments
from cfquant.evaluate.solving import Outcome
from cfquant.evaluate.statistics import Means, Tally, mean
from cfquant.problem.constants import QUANTIZERS, RATE_FLOOR
from cfquant.problem.objectives import rate_objective

_KEY = "design"  # of the one method in the tally
_NAMED = 5  # samples in which no user is served
_FEW = 0.01  # a share of unserved users that is worth a word


class DesignReport:
    """What is kept of all chunks, for the report and the plots."""

    def __init__(self, options: argparse.Namespace, source: Source, method: Method) -> None:
        self.options, self.method, self.counting = options, method, source.counting()
        self.tally, self.noun = Tally([_KEY], source.setups), "band" if source.subcarriers else ""
        self.moments = (
            Moments(1, 1, source.setups or 1, source.users) if options.hardening else None
        )
        added = [name for name, option in UTILITY_FIGURES.items() if option in source.names]
        self.figures = {name: Means([_KEY], source.setups) for name in added}
        self.total_bytes, self.most_bytes = np.zeros(1), np.zeros(1)  # (L,), by block in a band
        self.silent: list[int] = []  # the first few
        self.shown: tuple[int, np.ndarray, np.ndarray] | None = None  # a number, bits and SNRs
        self.grid = self.scheme = ""  # of O-RAN weights, and as in `Outcome`
        self.caps = source.shared.get("max_rate")
        self.least_budget = source.users * source.shape[-1]  # one branch of one bit for each user
        self.is_decoded = False  # whether the SE is that of packets

    def add(self, chunk: Chunk, outcome: Outcome) -> Tensor:
        """Count a chunk. Returns its SE (S, K) as it is reported, after any charge for pilots."""
        numbers, wanted = chunk.numbers, self.options.plot_sample
        self.silent = [*self.silent, *chunk.silent(outcome.se).tolist()][:_NAMED]
        column = column_of([outcome], [outcome.seconds], chunk, False, self.counting)
        self.tally.add({_KEY: column}, chunk.setups)
        for name, means in self.figures.items():
            values = utility_figure(name, chunk, outcome, self.counting).numpy()
            means.count({_KEY: values}, chunk.setups)
        self.scheme, self.is_decoded = outcome.scheme, outcome.packets is not None
        if self.moments:
            self.moments.add(0, 0, chunk, outcome.radiated)
        link_bytes = outcome.link_bytes
        if link_bytes is None and outcome.design and self.options.plot_summary:
            # Packed only to be counted: packets round the scales, and a plot must change no SE.
            limits = Limits(chunk, chunk.keywords.get("bundle"))
            link_bytes = outputs.lengths(outputs.packed(outcome.design, limits).packets, limits)
        if link_bytes is not None:
            lengths = link_bytes.numpy() / chunk.blocks
            self.total_bytes = self.total_bytes + lengths.sum(0)
            self.most_bytes = np.maximum(self.most_bytes, lengths.max(0))
        if weights := outcome.weights:
            self.grid = f"bundles of {weights.bundle} subcarriers"
        if outcome.design and self.shown is None and (wanted is None or wanted in numbers):
            row = 0 if wanted is None else numbers.tolist().index(wanted)
            bits = outcome.design.bits[row].flatten(0, -2)[: chunk.channel.shape[-2]]
            self.shown = numbers[row], bits.numpy(force=True), _link_snr(chunk, row)
        return column.se[0]

    def hardening_se(self) -> np.ndarray | None:
        """(setups, K), if it was asked for."""
        if self.moments is None:
            return None
        return (self.moments.bound()[0, 0] * self.counting.data_share).numpy()

    def report(self) -> None:
        """Print the means, and the warnings."""
        options, tally = self.options, self.tally
        print(f"Method    {self._method}")
        if not math.isnan(tally.mean_cost(_KEY)):
            limit = "" if options.budget is None else f" of Btot = {options.budget:g}"
            where = " in each bundle" * bool(self.noun)
            print(f"Bits      {tally.mean_cost(_KEY):.0f}{limit} used{where} on average")
        if len(self.total_bytes) > 1 or self.total_bytes.any() or options.packets:
            amount = f"{self.total_bytes.sum() / tally.samples:.1f}"
            amount += " a block" * bool(self.noun)
            decoded = "; the SE is that of the decoded packets" * self.is_decoded
            print(f"Bytes     {amount} on average, for all APs{decoded}")
        if options.coherence:
            print(f"Pilots    every SE is charged by the factor {self.counting.data_share:.4g}")
        value, margin = tally.mean(_KEY)
        basis = f"over {tally.setups} setups" if tally.setups else "if the samples are independent"
        spread = "" if math.isnan(margin) else f" ± {margin:.2f} (95%, {basis})"
        print(f"Sum SE    {value:.2f} bit/s/Hz{spread}")
        if self.caps is not None:
            print(f"Capped    each user's SE counts only up to {common.span(self.caps)} bit/s/Hz")
        figures = {name: means.mean(_KEY) for name, means in self.figures.items()}
        if "net_se" in figures:
            print(f"Net SE    {figures['net_se'].text(2)} bit/s/Hz, after the bits' price")
        if "reached" in figures:
            print(
                f"Reached   {figures['reached'].value:.1%} of users have --min-rate, and in "
                f"{figures['all_reached'].value:.1%} of samples all do"
            )
        median, weak = (tally.percentile(_KEY, percent) for percent in (50, 5))
        worst = f", {tally.mean_worst(_KEY):.2f} for a sample's worst on average"
        print(
            f"User SE   {median:.2f} median, {weak:.2f} 5th percentile"
            + worst * rate_objective(self.method.objective).worst
        )
        print(
            f"Unserved  {tally.unserved(_KEY):.1%} of users, who get under {RATE_FLOOR:g} bit/s/Hz"
        )
        if (bound := self.hardening_se()) is not None and len(bound):
            print(
                f"Bound     {mean(bound.sum(-1)).text(2)} bit/s/Hz, if users know only mean gains"
            )
        method = self.method  # shaped rounding turns phases, which the hardening bound forbids
        chosen = options.method or method.passes or method.feedback or options.hardening
        if method.kind == "bcd" and not chosen:
            print("Tip       for more SE from the same bits, try --method shaped")
        if options.budget is not None and 0 < options.budget < self.least_budget:
            print(f"Tip       --budget is a total, and needs {self.least_budget} to serve all")
        elif method.objective == "sum-rate" and value and tally.unserved(_KEY) >= _FEW:
            print(
                "Tip       the sum rate leaves weak users out; to serve all, try --objective fair"
            )
        if options.error_cov and not options.estimate:
            common.warn(common.ON_THE_ESTIMATE)
        if value == 0:
            common.warn("nothing is sent: the channel is zero, or the budget is too small")
        elif count := tally.silent(_KEY):
            named = ", ".join(map(str, self.silent)) + ", …" * (count > _NAMED)
            common.warn(
                f"no user is served in {count} of {tally.samples} samples, although they have a "
                f"channel: {named} (counting from 0)"
            )

    def plot(self) -> None:
        """Draw what the options ask for."""
        from cfquant.evaluate import drawing  # here, since matplotlib is slow to load

        options, tally = self.options, self.tally
        if options.plot_summary:
            links = self.total_bytes / tally.samples, self.most_bytes
            parts = self._method, self._budget, f"{tally.samples} {self.noun or 'sample'}s"
            unit = "Bytes a block" if self.noun else "Bytes"
            figure = drawing.summary(
                *tally.distribution(_KEY), *links, "; ".join(filter(None, parts)), unit
            )
            drawing.save(figure, options.plot_summary)
            print(f"Wrote     {options.plot_summary}")
        if options.plot:
            if self.shown is None:
                raise ValueError(
                    f"--plot-sample {options.plot_sample} is among the samples left out"
                )
            number, bits, snr = self.shown
            title = f"Sample {number}{', first bundle' * bool(self.noun)}, {self._budget}"
            drawing.save(drawing.bit_map(bits, snr, title), options.plot)
            print(f"Wrote     {options.plot}")

    @property
    def _budget(self) -> str:
        options = self.options
        for amount, form in (
            (options.budget, "Btot = {:g}"),
            (options.budget_bytes, "{} bytes"),
            (options.block_bytes, "{:g} bytes a block"),
        ):
            if amount is not None:
                return form.format(amount)
        return ""

    @property
    def _method(self) -> str:
        method = self.method
        parts = (
            method.kind + (f" for {method.objective}" if method.objective else ""),
            method.update and f"{method.update} update",
            self.scheme in QUANTIZERS and f"{self.scheme} quantizer",
            method.passes
            and f"{method.passes} pass{'es' * (method.passes > 1)} of shaped rounding",
            method.feedback and f"error feedback for {method.feedback_objective}",
            method.width and f"{method.width} bits",
            self.grid or (self.options.bundle and f"bundles of {self.options.bundle} subcarriers"),
            method.middle and "designed on the middle one",
        )
        return ", ".join(part for part in parts if part)


def _link_snr(chunk: Chunk, row: int) -> np.ndarray:
    """(L, columns), linear: the mean over any subcarriers, summed over a user's antennas."""
    power, noise = common.powers_and_noises(chunk.keywords)
    gains = chunk.channel[row].cpu().to(torch.complex128).abs().square().sum(-1)
    gains = gains.reshape(-1, *gains.shape[-2:]).mean(0).unflatten(0, (chunk.users, -1)).sum(1)
    snr = gains * power / noise.unsqueeze(-1)
    return snr.repeat_interleave(chunk.keywords.get("streams", 1), 0).T.numpy()
