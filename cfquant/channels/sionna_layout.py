"""Between Sionna's axes and cfquant's. Sionna itself is not needed; both use y = H·x."""

from torch import Tensor

from cfquant.problem.arguments import PRECODER_AXES, Array, as_complex

_AXES = ("rx", "rx antenna", "tx", "tx antenna", "symbol", "subcarrier")


def from_sionna(channel: Array) -> Tensor:
    """A frequency response as channels (..., symbol, subcarrier, K, L, N).

    Args:
        channel: (..., rx, rx antenna, tx, tx antenna, symbol, subcarrier) complex, with a batch
            axis from Sionna's channel models and none from its ray tracer. Each receive antenna
            counts as a user. Keep path loss in it, with `normalize_channel=False`.
    """
    return as_complex("channel", channel, _AXES).movedim((-2, -1), (-6, -5)).flatten(-4, -3)


def to_sionna(precoder: Array) -> Tensor:
    """Precoders (..., symbol, subcarrier, L, N, K) in the layout of Sionna's precoding matrices.

    Returns:
        (..., tx, symbol, subcarrier, tx antenna, stream). Every AP carries all K streams.
    """
    return as_complex("precoder", precoder, ("symbol", "subcarrier", *PRECODER_AXES)).movedim(
        -3, -5
    )
