"""The one table of the solver's inputs.

Conversion, checks, broadcasting, the operators' shape and `vmap` rules, and the kernel's arguments
all follow from it.
"""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.problem import arguments
from cfquant.problem.antenna_limits import real_limits
from cfquant.problem.constants import MAX_BITS
from cfquant.support.fields import Field, fields_of, present, traceable
from cfquant.support.tensors import per_sample, positive, real_dtype

_LINKS = ("rows", "aps", "antennas")
BRANCHES = ("aps", "users")
COEFFICIENTS = ("aps", "antennas", "users")
_AXIS_NAMES = {"aps": "APs", "rows": "users"}  # in messages


def whole_bits(bits: Tensor) -> Tensor:
    """Which entries are whole numbers from 0 to 12."""
    return bits == bits.clamp(0, MAX_BITS).long()


def _amount(values: Tensor) -> Tensor:
    return (values >= 0) & (values < torch.inf)


def _limit(values: Tensor) -> Tensor:
    return values >= 0


def _covariance(matrices: Tensor) -> Tensor:
    return matrices.isfinite() & (matrices.diagonal(dim1=-2, dim2=-1).real >= 0).unsqueeze(-1)


Optional = Tensor | None


@traceable
class Inputs(NamedTuple):
    """A problem in the caller's units. `BCD.forward` and `cfquant.steps` say what each means.

    The channel has a *row* for each user, or in a bundle for each subcarrier and user.
    """

    channel: Annotated[Tensor, Field(_LINKS, "complex")]
    budget: Annotated[Optional, Field((), "level", _amount)]  # None with a bit map
    power: Annotated[Tensor, Field((), "level", positive)]
    noise: Annotated[Tensor, Field((), "level", positive)]
    init: Annotated[Optional, Field(COEFFICIENTS, "complex")] = None
    bits: Annotated[Optional, Field(BRANCHES, "bits", whole_bits, False)] = None
    ap_power: Annotated[Optional, Field(("aps",), "level", positive)] = None  # times `power`
    user_noise: Annotated[Optional, Field(("rows",), "level", positive)] = None  # times `noise`
    ap_budget: Annotated[Optional, Field(("aps",), "level", _limit)] = None
    priority: Annotated[Optional, Field(("rows",), "level", _amount)] = None
    mask: Annotated[Optional, Field(BRANCHES, "mask", None, False)] = None
    error_cov: Annotated[Optional, Field((*_LINKS, "antennas"), "complex", _covariance)] = None
    antenna_power: Annotated[Optional, Field(("aps", "antennas"), "level", _limit, False)] = None
    # See `problem.drift`.
    phase_error: Annotated[Optional, Field(("aps",), "level", _amount)] = None
    known_gain: Annotated[Optional, Field((), "mask", None, False)] = None  # true if it is there
    # What a caller of the steps adds.
    weights: Annotated[Optional, Field(("rows",), "real", _amount)] = None
    scores: Annotated[Optional, Field(BRANCHES, "real", lambda scores: ~scores.isnan())] = None
    # Only for rounds that set the users' combiners: their antennas' channel, at power = noise = 1.
    ports: Annotated[Optional, Field(("ports", "aps", "antennas"), "complex", None)] = None
    # Only in a bundle: how many of its subcarriers count. See `problem.bundles`.
    entries: Annotated[Optional, Field((), "level", None, False)] = None
    # With `antenna_power`: the factor on each antenna's grid. See `problem.antenna_limits`.
    antenna_scale: Annotated[Optional, Field(("aps", "antennas"), "level", None, False)] = None


OPTIONS = fields_of(Inputs)
KEYWORDS = {name: OPTIONS[name] for name in Inputs._fields[2 : Inputs._fields.index("weights")]}


def sizes_of(channel: Tensor, bundle: int = 1) -> dict[str, int]:
    """The length of each named axis. A "user" is a column of the precoder."""
    rows, aps, antennas = channel.shape[-3:]
    return {"users": rows // bundle, "aps": aps, "antennas": antennas, "rows": rows}


def as_option(name: str, value: Any, channel: Tensor, field: Field | None = None) -> Tensor:
    """One input as a tensor of the right kind, expanded to the channel's sample axes."""
    field = field or OPTIONS[name]
    shape = field.shape(sizes_of(channel)) if field.axes else ()
    if field.kind == "level":
        tensor = arguments.as_level(name, value, channel)
        tensor = tensor.expand(shape) if shape and tensor.ndim == 0 else tensor
    elif field.kind == "complex":
        axes = tuple([_AXIS_NAMES.get(axis, axis) for axis in field.axes])
        tensor = arguments.as_complex(name, value, axes, channel.device, real_too=name != "init")
        tensor = tensor.to(channel.dtype)
    elif field.kind == "real":
        tensor = arguments.as_real(name, value, channel.device).to(real_dtype(channel))
    else:
        tensor = (arguments.as_bit_map if field.kind == "bits" else arguments.as_mask)(
            value, channel
        )
    return arguments.over_samples(name, tensor, channel, shape)


def as_inputs(
    channel: Any,
    budget: Any,
    keywords: Mapping[str, Any],
    convert: Callable[[str, Any, Tensor], Tensor] = as_option,
) -> Inputs:
    """The arguments of `BCD.forward`, converted and checked. Only `KEYWORDS` are looked up."""
    channel = arguments.as_complex("channel", channel, arguments.CHANNEL_AXES)
    given = {name: keywords[name] for name in KEYWORDS if keywords.get(name) is not None}
    if not isinstance(known := given.pop("known_gain", True), (bool, np.bool_)):
        raise TypeError(f"known_gain must be True or False, got {known!r:.60}")
    if known and ("error_cov" in given or "phase_error" in given):
        given["known_gain"] = torch.ones((), dtype=torch.bool, device=channel.device)
    for one, each in (("power", "ap_power"), ("noise", "user_noise")):
        arguments.check_one_of(one, given.get(one), each, given.get(each))
        given[one] = given.get(one, 1.0)
    if budget is None and "bits" not in given and "ap_budget" in given:
        budget = (MAX_BITS + 1) * channel.shape[-3] * channel.shape[-2] * channel.shape[-1]
    inputs = Inputs(
        channel,
        None if budget is None else convert("budget", budget, channel),
        **{name: convert(name, value, channel) for name, value in given.items()},
    )
    _check_limits(inputs)
    return _with_real_limits(inputs)


def _with_real_limits(inputs: Inputs) -> Inputs:
    """With each AP's power as high as it can really be, however the limits were stated."""
    if inputs.ap_power is None and inputs.antenna_power is None:
        return inputs
    if inputs.ap_power is None:
        limits = inputs.power.unsqueeze(-1).expand(*inputs.power.shape, inputs.channel.shape[-2])
    else:
        limits = arguments.never_zero(inputs.ap_power)
    if inputs.antenna_power is not None:
        limits, scales = real_limits(limits, inputs.antenna_power)
        inputs = inputs._replace(power=torch.ones_like(inputs.power), antenna_scale=scales)
    sends = limits > arguments.NO_POWER
    return inputs._replace(
        ap_power=limits,
        bits=None if inputs.bits is None else inputs.bits * per_sample(sends, 1),
        init=None if inputs.init is None else inputs.init * per_sample(sends, 2),
    )


def checked(inputs: Inputs) -> Inputs:
    """The checked tensors of the bare operator, which converts no complex dtype."""
    channel = arguments.as_complex("channel", inputs.channel, arguments.CHANNEL_AXES)
    _check_limits(inputs)
    given = present(inputs)
    for name, tensor in given.items():
        if OPTIONS[name].kind == "complex" and tensor.dtype != channel.dtype:
            raise TypeError(f"{name} must be {channel.dtype} like the channel, got {tensor.dtype}")
    return inputs._replace(**{name: as_option(name, given[name], channel) for name in given})


def sound_samples(table: Mapping[str, Field], tensors: Mapping[str, Tensor]) -> Tensor:
    """Which samples (...) hold no bad value."""
    sound_parts = []
    for name, tensor in tensors.items():
        axes, _, sound, _ = table[name]
        if sound is not None:
            sound_parts.append(sound(tensor).flatten(-len(axes)).all(-1) if axes else sound(tensor))
    return sound_parts[0] if len(sound_parts) == 1 else torch.stack(sound_parts).all(0)


def allowed_branches(inputs: Inputs, users: int) -> Tensor | None:
    """Which branches (..., L, K) may be sent. A user of priority 0 is not served at all."""
    if inputs.priority is None:
        return inputs.mask
    served = (inputs.priority[..., :users] > 0).unsqueeze(-2)
    served = served.expand(inputs.channel[..., :users, :, 0].mT.shape)
    return served if inputs.mask is None else served & inputs.mask


def _check_limits(inputs: Inputs) -> None:
    if (inputs.budget is None) == (inputs.bits is None):
        raise ValueError("give either a budget, or budget=None and a fixed bit map as bits=")
    if inputs.bits is not None and inputs.ap_budget is not None:
        raise ValueError("ap_budget cannot be honoured with a fixed bit map; give one or the other")
