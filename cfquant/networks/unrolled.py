"""The learned solver."""

from cfquant.networks.earlier import RELEASED, EarlierUnrolled

__all__ = ["RELEASED", "Unrolled", "out_of_reach"]

Unrolled = EarlierUnrolled
out_of_reach = EarlierUnrolled.out_of_reach
