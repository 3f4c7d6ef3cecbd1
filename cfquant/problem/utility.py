"""What a radio can use: a cap on each user's rate, a least rate, and a price on the bits."""

import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor

from cfquant.problem.constants import MAX_BITS
from cfquant.problem.objectives import rate_objective
from cfquant.problem.options import Inputs
from cfquant.problem.rows import Rows, as_rows
from cfquant.support.fields import Field, fields_of, traceable

SHORTFALL_COST = 4.0  # how many times a bit/s/Hz counts that a user lacks of its least rate


def _amount(values: Tensor) -> Tensor:
    return (values >= 0) & (values < math.inf)


@traceable
class Utility(NamedTuple):
    """Each is a number, a tensor or None. `BCD.forward` says what they mean."""

    max_rate: Annotated[Any, Field(("users",), "level", lambda rate: rate > 0)] = None
    min_rate: Annotated[Any, Field(("users",), "level", _amount)] = None
    bit_price: Annotated[Any, Field((), "level", _amount)] = None

    @staticmethod
    def among(keywords: Mapping[str, Any]) -> "Utility":
        """From the keywords of a problem."""
        return Utility(*[keywords.get(name) for name in UTILITIES])

    def counted(self, se: Tensor) -> Tensor:
        """As much of each user's SE (..., users) as its radio can use."""
        return se if self.max_rate is None else se.minimum(_like(self.max_rate, se))

    def reached(self, se: Tensor) -> Tensor:
        """Which users (..., users) have their least rate."""
        return self.counted(se) >= _like(0.0 if self.min_rate is None else self.min_rate, se)

    def of(
        self, se: Tensor, spent: Tensor, objective: str | None, priority: Tensor | None = None
    ) -> Tensor:
        """What the users' SEs (..., users) are worth, less the price of a Btot (...), in bit/s/Hz.

        For the sum rate that starts from the sum of the counted SEs, each times its priority. The
        other objectives count every user at the geometric mean, or at the worst rate. A design puts
        least rates before all else. That has no slope, so here each shortfall has a high cost.
        """
        se = self.counted(se)
        priority = torch.ones_like(se) if priority is None else _like(priority, se).expand_as(se)
        worth = priority.sum(-1) * typical_rate(se, objective, priority)
        if self.min_rate is not None:
            lack = (_like(self.min_rate, se) - se).clamp(min=0)
            worth = worth - SHORTFALL_COST * (priority * lack).sum(-1)
        return worth if self.bit_price is None else worth - _like(self.bit_price, se) * spent


UTILITIES = fields_of(Utility)


def typical_rate(rates: Tensor, objective: str | None, priority: Tensor) -> Tensor:
    """The mean (...) of rates (..., users), their geometric mean, or the least over priority."""
    goal, total = rate_objective(objective), priority.sum(-1)
    cost = -goal.merit(rates, priority)
    return goal.rate(cost if goal.worst else cost / total.where(total > 0, 1.0))


def refuse_utility(keywords: Mapping[str, Any]) -> None:
    """For all that is built on the paper's model."""
    for name in UTILITIES:
        if keywords.get(name) is not None:
            raise ValueError(
                f"the paper's model cannot design for {name}; use the shaped model, as in "
                f'BCD(model="shaped") or Unrolled.pretrained(), or leave {name} out'
            )


def with_utility(
    channel: Any, budget: Any, keywords: Mapping[str, Any], objective: str
) -> tuple[Inputs, Rows, Utility | None]:
    """`as_rows`, and those of a utility's tensors that were given, with an entry for each user."""
    given = {name: keywords[name] for name in UTILITIES if keywords.get(name) is not None}
    if given and objective == "mse":
        raise ValueError(
            f'{min(given)} needs an objective of the users\' rates, which "mse" is not; '
            'use "sum-rate", "fair" or "max-min"'
        )
    if "bit_price" in given and keywords.get("bits") is not None:
        raise ValueError(
            "bit_price has no bits to choose in a fixed bit map; give one or the other"
        )
    is_free = budget is None and "bit_price" in given
    inputs, rows = as_rows(channel, 0 if is_free else budget, keywords)
    if is_free:
        most = (MAX_BITS + 1) * math.prod(inputs.channel.shape[-3:])
        inputs = inputs._replace(budget=rows.option("budget", most, inputs.channel))
    return inputs, rows, as_utility(given, inputs.channel, rows) if given else None


def as_utility(given: Mapping[str, Any], channel: Tensor, rows: Rows) -> Utility:
    """Converted, checked and expanded to the sample axes of the channel of `Inputs`."""
    like = channel[..., : rows.bundle * rows.users(channel), :, :]
    by_user = Rows(rows.subcarriers, rows.bundle)
    return Utility(
        **{
            name: by_user.option(name, _checked(name, value, like.device), like, UTILITIES[name])
            for name, value in given.items()
        }
    )


def _checked(name: str, value: Any, device: torch.device) -> Any:
    """A plain number is refused at once. In a tensor, a bad value spoils its sample."""
    if not isinstance(value, numbers.Real):
        return value
    number = float(value)
    if name == "max_rate" and not number > 0:
        raise ValueError(f"max_rate must be above 0, in bit/s/Hz, got {value}")
    if name != "max_rate" and not 0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and at least 0, got {value}")
    return torch.full((), number, dtype=torch.float64, device=device)


def _like(values: Any, se: Tensor) -> Tensor:
    return torch.as_tensor(values, dtype=se.dtype, device=se.device)
