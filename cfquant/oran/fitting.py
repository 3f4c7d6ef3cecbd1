"""The descent on block floating point, from a first precoder to integers within the limits."""

from torch import Tensor

from cfquant.codec.band.descent import Descent
from cfquant.core.tensors import abs2
from cfquant.oran.rounding import Grid, round_weights
from cfquant.oran.widths import Allowance, choose_widths, odds_of
from cfquant.simd.threads import as_rows

# These were tuned on validation draws.
_SETTLING, _POLISHING, _STRICT = 12, 6, 3  # passes
_MOVES = 2
_CLIPPING = (0.3, 1.2)  # see `rounding.Grid`, as for the next
_SHUFFLING = 1.5
_HEADROOM = (0.02, 0.5)  # the power left unused while moves are free: this, and this over 2^width
_POLISHING_GAIN = 0.5
_MOST_EXTRA_PASSES = 10
_NARROWING = 0.7  # the share of settling in which the bytes fall to their limit


class Fit:
    """The weights of S bands, as they improve.

    Args:
        descent: holds the bands and their precoder.
        width: (S, L, K). With an `allowance` it is only the start.
        allowance: the bytes to which the widths are fitted.
        full_scale: the integer that stands for 1.0.
    """

    def __init__(
        self, descent: Descent, width: Tensor, allowance: Allowance | None, full_scale: int
    ) -> None:
        self.descent, self.width, self._allowance = descent, width, allowance
        self._full_scale = full_scale

    def settle(self, effort: float) -> None:
        """Find the precoder's shape, each radio's λ and the widths."""
        passes = max(round(_SETTLING * effort), 3)
        for done in range(passes):
            if self._allowance is not None and done:
                descent = self.descent
                heard = (descent.pivots * abs2(descent.precoder)).sum((1, 3))
                progress = min(done / (_NARROWING * (passes - 1)), 1.0)
                self.width = choose_widths(
                    self.width, heard, descent.saliency.sum(1), self._allowance, progress
                )
            self.descent.settle_power(self._aim())
            self._run(1, afresh=True)

    def polish(self, effort: float) -> None:
        """Keep the moves that gain, and in the end only those that keep to the limits."""
        descent, aim = self.descent, self._aim()
        for _ in range(round(_POLISHING * effort)):
            descent.polish_power(aim, _POLISHING_GAIN, 1.0)
            self._run(_MOVES)
        for _ in range(round(_STRICT * effort)):
            descent.polish_power((1 + aim) / 2, _POLISHING_GAIN, 1.1)
            self._run(_MOVES, strict=True)
        for extra in range(_MOST_EXTRA_PASSES):
            if not (overloaded := (descent.loads() > 1).flatten(2).any(-1)).any():
                break
            descent.polish_power(aim, 0.0, 1.2 * 1.3**extra)
            self._run(_MOVES * overloaded, strict=True)

    def _aim(self) -> Tensor:
        """The load (S, 1, 1, 1) to aim at. Coarse rounding scatters the power more."""
        usual = self.width.sum((1, 2)) / (self.width > 0).sum((1, 2)).clamp(min=1)
        headroom = _HEADROOM[0] + _HEADROOM[1] / usual.double().clamp(min=2).exp2()
        return (1 - headroom).reshape(-1, 1, 1, 1)

    def _run(self, moves: int | Tensor, **mode: bool) -> None:
        width = self.width.unsqueeze(1).expand_as(self.descent.saliency)
        grid = Grid(
            width=as_rows(width, 2),
            odds=as_rows(odds_of(width), 2),
            unit=1 / self._full_scale,
            clipping=_CLIPPING,
            shuffling=_SHUFFLING,
        )
        self.descent.run(round_weights, grid, moves, **mode)
