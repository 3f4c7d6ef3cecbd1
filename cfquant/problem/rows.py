"""From a caller's arguments to rows: those of a bundle's subcarriers, and of a user's antennas."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfquant.problem import arguments
from cfquant.problem.bundles import in_bundles, nodes_first
from cfquant.problem.options import OPTIONS, Inputs, as_inputs, as_option
from cfquant.support.fields import Field, traceable

BAND_AXES = ("subcarriers", *arguments.CHANNEL_AXES)
ROW_KEYWORDS = ("bundle", "user_antennas", "streams")
_FOR_EACH_USER = ("priority", "user_noise", "weights", "mask")  # the others are for each stream


@traceable
class Rows(NamedTuple):
    """How the rows of `Inputs` came about.

    While users have several antennas, the channel and `error_cov` have a row for each of those.
    `problem.combining` turns that into the one for each stream which all else has.
    """

    subcarriers: int | None = None  # of the band, if there is one
    bundle: int = 1
    antennas: int = 1  # of a user
    streams: int = 1

    @staticmethod
    def of(channel: Tensor, bundle: int | None, antennas: int, streams: int) -> "Rows":
        """For the caller's channel and keywords, which are checked."""
        antennas = arguments.check_count("user_antennas", antennas)
        if arguments.check_count("streams", streams) > antennas:
            raise ValueError(f"streams must be at most user_antennas = {antennas}, got {streams}")
        if channel.shape[-3] % antennas:
            raise ValueError(
                f"with user_antennas={antennas}, consecutive rows belong to one user, but the "
                f"channel has {channel.shape[-3]} rows"
            )
        if bundle is None:
            return Rows(None, 1, antennas, int(streams))
        subcarriers = arguments.as_complex("with bundle=, channel", channel, BAND_AXES).shape[-4]
        bundle = min(arguments.check_count("bundle", bundle), subcarriers)
        return Rows(subcarriers, bundle, antennas, int(streams))

    @staticmethod
    def named(channel: Tensor, keywords: Mapping[str, Any]) -> "Rows":
        """`Rows.of`, from those of `ROW_KEYWORDS` that are given."""
        bundle, antennas, streams = ROW_KEYWORDS
        return Rows.of(
            channel, keywords.get(bundle), keywords.get(antennas, 1), keywords.get(streams, 1)
        )

    def users(self, channel: Tensor) -> int:
        """For the channel of `Inputs`, before it is combined."""
        return channel.shape[-3] // (self.bundle * self.antennas)

    def option(
        self,
        name: str,
        value: Any,
        channel: Tensor,
        field: Field | None = None,
        places: Tensor | None = None,
    ) -> Tensor:
        """`as_option`, for that channel. A value with an axis more runs over the bundles.

        A band's `error_cov` needs the `places` that the channel's rows were taken from.
        """
        field = field or OPTIONS[name]
        if self == _PLAIN:
            return as_option(name, value, channel, field=field)
        each = self.antennas if name == "error_cov" else self.streams
        like = channel[..., : self.users(channel) * (1 if name in _FOR_EACH_USER else each), :, :]
        if self.subcarriers is None:
            tensor = as_option(name, value, like, field=field)
        elif name == "error_cov":  # it belongs to the channel, and so runs over the subcarriers
            like = like.narrow(-4, 0, 1).expand(*like.shape[:-4], self.subcarriers, -1, -1, -1)
            errors = band_covariance(value, like).expand(*like.shape, -1)
            if errors.stride(-5):
                assert places is not None
                return in_bundles(errors, places)
            tensor = errors.narrow(-5, 0, channel.shape[-4])
        elif _rank(name, value) < like.ndim - 3 + len(field.axes):
            tensor = as_option(name, value, like.select(-4, 0), field=field)
            tensor = tensor.unsqueeze(like.ndim - 4).expand(
                *like.shape[:-3], *[-1] * len(field.axes)
            )
        else:
            tensor = as_option(name, value, like, field=field)
        if name in _FOR_EACH_USER:
            tensor = tensor.repeat_interleave(self.streams, -1)
        if field.axes[:1] == ("rows",) and self.bundle > 1:
            tensor = tensor.tile(self.bundle, *[1] * (len(field.axes) - 1))
        return tensor

    def over_subcarriers(self, values: Tensor, inputs: Inputs) -> Tensor:
        """From (..., R) to the mean (..., K) over the subcarriers that count."""
        if inputs.entries is None:
            return values
        entries = inputs.entries.unsqueeze(-1).to(values.dtype)
        counted = torch.arange(self.bundle, device=values.device) < entries
        values = values.unflatten(-1, (self.bundle, -1))
        return values.where(counted.unsqueeze(-1), 0).sum(-2) / entries


_PLAIN = Rows()


def as_rows(channel: Any, budget: Any, keywords: Mapping[str, Any]) -> tuple[Inputs, Rows]:
    """All arguments of `BCD.forward`, converted and checked. In a band, bundles are samples."""
    channel = arguments.as_complex("channel", channel, arguments.CHANNEL_AXES)
    rows = Rows.named(channel, keywords)
    if rows.subcarriers is None:
        return as_inputs(channel, budget, keywords, rows.option), rows
    places, entries = nodes_first(channel, rows.bundle, rows.antennas)
    convert = functools.partial(rows.option, places=places)
    inputs = as_inputs(in_bundles(channel, places), budget, keywords, convert)
    return inputs._replace(entries=entries), rows


def band_covariance(value: Any, band: Tensor) -> Tensor:
    """`error_cov` of a band as (..., F, R, L, N, N), or with 1 for F if all subcarriers share it.

    With fewer axes than that it is each sample's, or if it cannot be, each subcarrier's.
    """
    given = arguments.as_tensor("error_cov", value, band.device)
    if arguments.broadcasts(given.shape[:-4], band.shape[:-4]):
        return as_option("error_cov", given, band.select(-4, 0)).unsqueeze(-5)
    whole = as_option("error_cov", given, band)
    return whole if whole.stride(-5) else whole.narrow(-5, 0, 1)


def for_whole_bands(band: Any, keywords: Mapping[str, Any]) -> tuple[Inputs, Rows]:
    """The keywords of `BCD.forward` with one value for each band (..., F, R, L, N), and no budget.

    `channel` is then the band, and `error_cov` as `band_covariance` gives it.
    """
    band, errors = arguments.as_complex("band", band, BAND_AXES), keywords.get("error_cov")
    errors = None if errors is None else band_covariance(errors, band)
    first = {"bundle": None, "error_cov": None if errors is None else errors.select(-5, 0)}
    inputs, rows = as_rows(band.select(-4, 0), 0, {**keywords, **first, "antenna_power": None})
    # A band's formats have a level at zero, and their full scale is the power as it was stated.
    if (each := keywords.get("antenna_power")) is not None:
        inputs = inputs._replace(antenna_power=rows.option("antenna_power", each, inputs.channel))
    return inputs._replace(channel=band, error_cov=errors), rows


def _rank(name: str, value: Any) -> int:
    return arguments.as_tensor(name, value).ndim if hasattr(value, "__len__") else 0
