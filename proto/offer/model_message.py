"""A model on the wire. Both sides use it as it was sent, so neither depends on Alice's arithmetic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from proto.arrays import Ints, Soundings
from proto.errors import PeerError
from proto.features.model import Model
from proto.features.normalization import Normalization
from proto.features.subchannel import MAX_BAND_MODES, Subchannel, tones_of
from proto.soundings.pairing import Pairing
from proto.wire import messages, older
from proto.wire.messages import pack, unpack


def write_models(parts: Sequence[Model], pairing: Pairing, version: int) -> messages.Model:
    subchannels = [part.subchannel for part in parts if part.subchannel]
    bands = {
        id(subchannel.band): subchannel.band for subchannel in subchannels if subchannel.band is not None
    }
    return messages.Model(
        offset=pairing.offset,
        tolerance=pairing.tolerance,
        **_fields(parts[0], version),
        further=[messages.PartModel(**_fields(part, version)) for part in parts[1:]],
        streams=[pack(subchannel.stream.astype(complex)) for subchannel in subchannels],
        bands=[pack(band) for band in bands.values()],
        band_of=[list(bands).index(id(subchannel.band)) for subchannel in subchannels if bands],
    )


def _fields(model: Model, version: int) -> dict[str, Any]:
    return {
        "form": model.normalization.name,
        "modes": model.modes,
        "lags": 0,
        "stride": model.stride,
        "samples": model.samples,
        "curved": model.curved,
        "reference": pack(model.normalization.reference.astype(complex)),
        "mean": pack(model.mean),
        "basis": pack(model.basis),
        "filters": pack(np.eye(model.modes)) if older.filters_rows(version) else b"",
        "correlation": pack(model.correlation.clip(0, 1 - 1e-6)),
        "lattice": pack(model.lattice),
        "fresh": b"" if older.filters_rows(version) else pack(model.fresh),
        "max_averaged": model.max_averaged,
    }


def read_models(message: messages.Model, pairing: Pairing) -> list[Model]:
    """One model for each part of the channel."""
    parts, tones = [message, *message.further], tones_of(pairing.tones)
    pairs = len(pairing.tones) // len(tones)
    if not (message.further or message.streams or message.bands or message.band_of or pairs > 1):
        return [_read_part(message, tones, pairing.is_complex, None)]
    band_indices = len(parts) if message.bands else 0
    if len(message.streams) != len(parts) or len(message.band_of) != band_indices:
        raise PeerError("the model's parts do not match its streams and bands")
    bands = [
        unpack(band, (len(tones), len(band) // (8 * len(tones))), is_complex=True) for band in message.bands
    ]
    streams = [unpack(stream, (pairs,), is_complex=True) for stream in message.streams]
    if (
        not all(_valid_weights(stream, pairing.is_complex) for stream in streams)
        or not all(
            pairing.is_complex and 1 <= band.shape[1] <= MAX_BAND_MODES and _valid_weights(band, True)
            for band in bands
        )
        or max(message.band_of, default=-1) >= len(bands)
    ):
        raise PeerError("the model's streams or bands do not suit these soundings")
    subchannels = [
        Subchannel(stream, bands[message.band_of[k]] if bands else None) for k, stream in enumerate(streams)
    ]
    return [
        _read_part(
            part,
            tones if subchannel.band is None else np.arange(subchannel.band.shape[1]),
            pairing.is_complex,
            subchannel,
        )
        for part, subchannel in zip(parts, subchannels, strict=True)
    ]


def _valid_weights(weights: Soundings, may_combine: bool) -> bool:
    """Whether weights are bounded and not all zero. Real soundings cannot be combined, so they allow only one."""
    max_nonzero = weights.size if may_combine else 1
    return bool(np.abs(weights).max() < 2 and 1 <= np.count_nonzero(weights) <= max_nonzero)


def _read_part(
    message: messages.PartModel, tones: Ints, is_complex: bool, subchannel: Subchannel | None
) -> Model:
    modes = message.modes
    normalization = Normalization(
        message.form, tones, unpack(message.reference, (len(tones),), is_complex=True)
    )
    if (normalization.is_complex and not is_complex) or (normalization.removes_slope and len(tones) < 2):
        raise PeerError("the model's form does not suit these soundings")
    correlation = unpack(message.correlation, (modes,))
    if not np.all((correlation >= 0) & (correlation < 1)):
        raise PeerError("the model's correlations are out of range")
    filters, fresh = None, np.ones(modes)
    if message.fresh:
        fresh = unpack(message.fresh, (modes,))
        if message.filters or message.lags or message.spectral or not np.all((fresh > 0) & (fresh <= 1)):
            raise PeerError("the model's memory is out of range")
    else:
        filters = unpack(message.filters, (message.lags + 1, modes, modes))
    return Model(
        normalization,
        unpack(message.mean, (normalization.size,)),
        unpack(message.basis, (normalization.size, modes)),
        message.stride,
        correlation,
        fresh,
        unpack(message.lattice, (modes,)),
        message.samples,
        message.curved,
        subchannel,
        filters,
        message.spectral,
        message.max_averaged,
    )
