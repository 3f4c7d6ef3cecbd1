"""No method's SE counts unless the method has kept to the limits of the problem."""

import math
from typing import Any

import torch
from torch import Tensor

from cfquant.evaluate.problems import Chunk, for_each_bundle
from cfquant.problem.antenna_limits import real_limits
from cfquant.problem.arguments import never_zero
from cfquant.problem.constants import MAX_BITS
from cfquant.record import Design
from cfquant.record.transmission import transmit
from cfquant.support.tensors import unit

_ROUNDING = 1e-4  # relative, of a power in single precision
_OVERSHOOT = 0.25  # stored designs of error feedback leave about 0.1 to the AP's own scaling
_ON_GRID = 1e-6


def blocks_on_grid(design: Design) -> Tensor:
    """(..., L): whether the design's quantizer leaves an AP's block as it is, but for its power."""
    sent, wanted = (unit(one, (-2, -1)) for one in (transmit(design), design.precoder))
    return ((sent - wanted).abs() < _ON_GRID).flatten(-2).all(-1)


def _loads(precoder: Tensor) -> Tensor:
    """Each AP's power (..., L), summed in double precision."""
    return torch.view_as_real(precoder.resolve_conj()).double().square().flatten(-3).sum(-1)


class Limits:
    """Those of one chunk of samples. A breach raises a ValueError that names the sample."""

    def __init__(self, chunk: Chunk, bundle: int | None) -> None:
        self.chunk, self.bundle = chunk, bundle
        self.keywords, self.numbers = chunk.keywords, chunk.numbers
        self.device, self.streams = chunk.channel.device, chunk.keywords.get("streams", 1)
        self.byte_caps, samples = chunk.keywords.get("ap_bytes"), [len(chunk.channel)]
        if chunk.subcarriers and bundle:
            samples.append(math.ceil(chunk.subcarriers / bundle))
            self.keywords = for_each_bundle(chunk.keywords)
        self.shape = (*samples, *chunk.channel.shape[-2:], chunk.users * self.streams)  # of P
        self.power = self._each_ap(self.keywords.get("power"), self.keywords.get("ap_power"))
        each = self.keywords.get("antenna_power")
        self.antenna_power = None if each is None else self._tensor(each).expand(self.shape[:-1])
        self.real_power, self.antenna_scale = self.power, None  # what the grids follow
        if self.antenna_power is not None:
            self.real_power, self.antenna_scale = real_limits(self.power, self.antenna_power)

    @property
    def on_links(self) -> dict[str, Any]:
        """Those of the keywords that `Design.from_precoder` takes."""
        names = {"power", "ap_power", "ap_budget", "antenna_power", "mask"} & self.keywords.keys()
        found = {name: self.keywords[name] for name in names}
        if "mask" in found:
            found["mask"] = found["mask"].repeat_interleave(self.streams, -1)
        return found

    def check_form(self, design: Design) -> None:
        """Shapes, whole bits and any scales."""
        *samples, aps, _, users = self.shape
        self.check_shape("a precoder", design.precoder, self.shape)
        self.check_shape("bits", design.bits, (*samples, aps, users))
        bits = design.bits.double()
        self._refuse(
            (bits != bits.round()) | (bits < 0) | (bits > MAX_BITS),
            f"has bits that are not whole numbers from 0 to {MAX_BITS}",
        )
        if (variance := design.variance) is not None:
            self.check_shape("variances", variance, (*samples, aps, users))
            wrong = ~((variance >= 0) & variance.isfinite()) & (bits > 0)
            self._refuse(wrong, "has a variance that is negative or not finite")

    def check_design(self, design: Design, budget: float | Tensor | None) -> None:
        """The budget if there is one, the caps and the power."""
        spent = self.shape[-2] * design.bits.double().sum(-1)
        if budget is not None:
            self._at_most(spent.sum(-1), budget, "spends {:g} bits of a budget of {:g}")
        if "ap_budget" in self.keywords:
            caps = self.keywords["ap_budget"]
            self._at_most(spent, caps, "puts {:g} bits on a link whose cap is {:g}")
        claimed = self._each_ap(design.power, design.ap_power)
        stated, real = (
            torch.isclose(claimed, power, rtol=_ROUNDING, atol=0)
            for power in (self.power, self.real_power)
        )
        self._refuse(~(stated | real), "has a design for another power than it was given")
        if (_loads(design.precoder) <= self.power * (1 + _OVERSHOOT)).all():
            return
        # A block on the grid is what is sent, and the AP's own scaling is then part of the method.
        sent, on_grid = transmit(design), blocks_on_grid(design)[..., None, None]
        self._check_power(sent.where(on_grid, design.precoder), _OVERSHOOT)

    def check_bytes(self, lengths: Tensor, budget: float) -> None:
        """The packets' lengths (S, L)."""
        totals = lengths.sum(-1).to(self.device, torch.float64)
        self._at_most(totals, budget, "sends {:g} bytes of a budget of {:g}")
        if self.byte_caps is not None:
            lengths = lengths.to(totals)
            self._at_most(lengths, self.byte_caps, "puts {:g} bytes on a link whose cap is {:g}")

    def check_radiated(self, radiated: Tensor) -> None:
        """The power and the mask."""
        self._check_power(radiated, _ROUNDING)
        if (limits := self.antenna_power) is not None:
            loads, what = radiated.abs().double().square().sum(-1), "an antenna the power {:.6g}"
            self._at_most(loads, limits, f"gives {what}, over its limit {{:g}}", _ROUNDING)
        if "mask" in self.keywords:
            barred = self._tensor(self.keywords["mask"]).repeat_interleave(self.streams, -1) == 0
            self._refuse((radiated.abs() > 0).any(-2) & barred, "uses a link that the mask forbids")

    def check_finite(self, se: Tensor) -> None:
        """The users' SE (S, K)."""
        precision = "single" if se.dtype == torch.float32 else "double"
        self._refuse(
            ~se.isfinite(),
            f"gives NaN, as when an input is bad or the SNR overflows {precision} precision; "
            "check the units of the channel, the power and the noise",
        )

    @staticmethod
    def check_shape(what: str, values: Tensor, shape: tuple[int, ...]) -> None:
        """Of something that a method has returned."""
        if tuple(values.shape) != shape:
            raise ValueError(f"it returned {what} of shape {tuple(values.shape)}, not {shape}")

    def _check_power(self, precoder: Tensor, slack: float) -> None:
        load = _loads(precoder)
        self._at_most(load, self.power, "gives an AP the power {:.6g}, over its limit {:g}", slack)

    def _at_most(self, values: Tensor, most: Any, message: str, slack: float = 0) -> None:
        limits = self._tensor(most).expand(values.shape)
        if (over := values > limits * (1 + slack)).any():
            self._refuse(over, message.format(float(values[over][0]), float(limits[over][0])))

    def _refuse(self, wrong: Tensor, what: str) -> None:
        if wrong.any():
            raise ValueError(f"for sample {self.numbers[int(wrong.nonzero()[0, 0])]} it {what}")

    def _each_ap(self, one: Any, each: Any) -> Tensor:
        levels = self._tensor(one).unsqueeze(-1) if each is None else self._tensor(each)
        return never_zero(levels).expand(self.shape[:-2])

    def _tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)
