"""Powers as people write them."""

import math
import re
from typing import NamedTuple

_WATTS = {"kw": 1e3, "w": 1.0, "mw": 1e-3, "uw": 1e-6, "nw": 1e-9, "pw": 1e-12, "fw": 1e-15}
_DECIBEL_WATTS = {"dbm": 1e-3, "dbw": 1.0}
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]*)", re.IGNORECASE)


class Power(NamedTuple):
    """A linear power: in watts if it was written with a unit, and otherwise as written."""

    value: float
    has_unit: bool

    def __str__(self) -> str:
        if self.has_unit:
            return f"{self.value:.4g} W ({10 * math.log10(self.value) + 30:.1f} dBm)"
        return f"{self.value:.6g}"


def parse_power(text: str) -> Power:
    """Read "2W", "200mW", "-92dBm", "3dBW" or a plain linear number."""
    match = _NUMBER.fullmatch(text.strip().translate(str.maketrans("−–µμ", "--uu")))
    unit = match[2].lower() if match else ""
    if not match or match[2] == "MW" or unit not in ("", *_WATTS, *_DECIBEL_WATTS):
        raise ValueError(f"{text!r} is not a power; write it like 2W, 200mW, -92dBm, 3dBW or 0.1")
    number = float(match[1])
    if unit in _DECIBEL_WATTS:
        value = _DECIBEL_WATTS[unit] * 10 ** (number / 10) if number < 3000 else math.inf
    else:
        value = number * _WATTS.get(unit, 1.0)
    if not 0 < value < math.inf:
        hint = f"; for decibels write {text}dBm" if not unit and number <= 0 else ""
        raise ValueError(f"a power must be finite and above 0, got {text}{hint}")
    return Power(value, bool(unit))
