"""The tensors that pass between the steps of the shaped model. docs/shaped.md has its equations.

A call runs those of these stages that its `Plan` names:

    START, then `rounds` times (GAINS, PRECODER, BITS), then FINISH, then `passes` times ROUND

FINISH solves for the last scales, and moves no price. All is at power = noise = 1.
"""

from typing import Annotated, Any, NamedTuple

from cfquant.problem.options import BRANCHES, COEFFICIENTS
from cfquant.problem.plan import BITS, ROUND, Plan
from cfquant.support.fields import Field, fields_of, traceable


@traceable
class Gaussian(NamedTuple):
    """Each stream's rounded precoder as a Gaussian, and the prices that it was designed at."""

    mean: Annotated[Any, Field(COEFFICIENTS, "complex")] = None  # m
    spread: Annotated[Any, Field(BRANCHES)] = None  # tr Σ of each branch
    scale: Annotated[Any, Field(BRANCHES)] = None  # s, the variance that a branch's grid spans
    nats: Annotated[Any, Field(("users",))] = None  # what each stream costs to send
    signal: Annotated[Any, Field(("rows",), "complex")] = None  # what a row hears of its stream
    disturbance: Annotated[Any, Field(("rows",))] = None  # the power of all else, with the noise
    # A row's weight w times its disturbance. They add up to K.
    share: Annotated[Any, Field(("rows",))] = None
    # λ over Σw/L, which is its mean at an optimum.
    power_price: Annotated[Any, Field(("aps", "antennas"))] = None
    nat_price: Annotated[Any, Field(("users",))] = None  # T; one value, unless the bits are fixed
    surcharge: Annotated[Any, Field(("aps",))] = None  # −ln of a factor on a capped AP's scales
    age: Annotated[Any, Field(())] = None  # how many rounds have ended
    # The rest is absent before the first pass. A pass may give a branch up to its `widest` bits.
    planned_bits: Annotated[Any, Field(BRANCHES, "bits")] = None
    widest_bits: Annotated[Any, Field(BRANCHES, "bits")] = None
    # The best rounding so far: its values, each branch's bits and σ, and its objective.
    points: Annotated[Any, Field(COEFFICIENTS, "complex")] = None
    sent_bits: Annotated[Any, Field(BRANCHES, "bits")] = None
    units: Annotated[Any, Field(BRANCHES)] = None
    cost: Annotated[Any, Field(())] = None


GAUSSIAN = fields_of(Gaussian)
ROUNDED = Gaussian._fields[Gaussian._fields.index("planned_bits") :]


def outputs_of(plan: Plan) -> dict[str, Field]:
    """What a call returns, in order. `objective` is the model's, after each update of the bits."""
    kept = {name: GAUSSIAN[name] for name in GAUSSIAN if plan.stages & ROUND or name not in ROUNDED}
    return {**kept, "objective": Field(("rounds",))} if plan.stages & BITS else kept
