"""The first three generations of the network, for those who cite their weights. It is closed."""

from cfquant.networks.earlier.network import RELEASED, EarlierUnrolled

__all__ = ["RELEASED", "EarlierUnrolled"]
