"""SigMF 1.2: a JSON file that describes a file of samples beside it."""

import bisect
import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, BinaryIO, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from alice_bob.recordings import cells, series
from alice_bob.recordings.recording import NO_SERIES, Reading
from alice_bob.recordings.samples import DATA, META
from alice_bob.recordings.samples.raw import DEFAULT_SAMPLE_RATE, PIECE_BYTES, Coding, Piece

MAX_META_BYTES = 2**26
_DATATYPE = re.compile(r"([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(?:_([lb])e)?")
_PACKED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_WRAPPER = "_metadata"  # under which some early writers put everything
# A date that runs ahead of the samples by less is the host's jitter. A `global_index` is the better witness.
_DATE_SLACK_S, _INDEXED_DATE_SLACK_S = 1e-3, 1.0

Index = Annotated[int, Field(ge=0, lt=2**62)]


class _Core(BaseModel):
    model_config = ConfigDict(alias_generator=lambda name: f"core:{name}")


class _Global(_Core):
    datatype: str
    sample_rate: Annotated[float, Field(ge=1e3, le=1e10)] | None = None
    num_channels: Annotated[int, Field(ge=1, le=64)] = 1
    dataset: Annotated[str, Field(pattern=r"^[^/\\:\x00]+$")] | None = None  # a name, never a path
    offset: Index = 0
    trailing_bytes: Index = 0


class _Capture(_Core):
    sample_start: Index = 0
    global_index: Index | None = None
    header_bytes: Index = 0
    frequency: float | str | None = None
    datetime: Any = None


class _Segment(NamedTuple):
    position: int  # of a capture's first sample in the stream
    pause_s: float  # before it in all, beyond what the positions show
    series: int


class _Meta(BaseModel):
    whole: _Global = Field(alias="global")
    captures: list[_Capture] = []


class Dataset:
    """The recording that `reading` names by either of its files."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        if reading.live:
            raise reading.error("a SigMF recording is two files; for a pipe, pass --format sc16 or cf32")
        named = Path(reading.name)
        if named.suffix.lower() == ".gz":
            raise reading.error("a SigMF recording is not read compressed; unpack it first")
        meta_path = named.with_suffix(META) if named.suffix.lower() == DATA else named
        meta = self._meta(meta_path)
        self._whole, self._captures = meta.whole, meta.captures or [_Capture()]
        self._path = meta_path.parent / (self._whole.dataset or meta_path.with_suffix(DATA).name)
        self.sample_rate = reading.options.sample_rate or self._whole.sample_rate
        self.coding = self._coding()
        self._segments = self._laid_out(self.sample_rate or DEFAULT_SAMPLE_RATE)

    def _open(self, path: Path) -> BinaryIO:
        if not path.is_file():  # a pipe or a device might never end
            raise self._reading.error(
                f"the other half of this SigMF recording, {path.name}, is not beside it"
                + "; unpack the compressed one"
                * any(path.with_name(path.name + end).is_file() for end in _PACKED)
            )
        return path.open("rb")

    def _meta(self, path: Path) -> _Meta:
        with self._open(path) as file:
            text = file.read(MAX_META_BYTES + 1)
        if len(text) > MAX_META_BYTES:
            raise self._reading.error(
                f"its SigMF metadata is longer than the limit of {MAX_META_BYTES:,} bytes"
            )
        try:
            document = json.loads(text.decode(json.detect_encoding(text), "replace"))
        except (ValueError, RecursionError) as error:
            where = f"line {error.lineno:,}" if isinstance(error, json.JSONDecodeError) else "text"
            raise self._reading.error(f"its SigMF metadata is not valid ({where}: it is not JSON)") from None
        if isinstance(document, dict) and "global" not in document:
            document = document.get(_WRAPPER, document)
        try:
            return _Meta.model_validate(document)
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"])) or "text"
            raise self._reading.error(f"its SigMF metadata is not valid ({where}: {first['msg']})") from None

    def _coding(self) -> Coding:
        match = _DATATYPE.fullmatch(self._whole.datatype)
        if match is None:
            raise self._reading.error(f"{self._whole.datatype[:20]!r} is not a SigMF datatype")
        if match[1] == "r":
            raise self._reading.error("its samples are real, and a receiver needs I and Q")
        part = match[2]
        if not match[3] and part[1:] != "8":
            self._reading.note(f"Its datatype {match[0]} names no byte order, and was read as {match[0]}_le.")
        order = ">" if match[3] == "b" else "<"
        antenna, channels = self._reading.options.antenna, self._whole.num_channels
        channel = antenna[0] if isinstance(antenna, tuple) else 0
        if channel >= channels:
            raise self._reading.error(f"it has no channel {channel}, as --antenna counts them from 0")
        if channels > 1:
            self._reading.note(
                f"Of {channels} channels, number {channel} was read; --antenna N chooses another."
            )
        return Coding(np.dtype(f"{order}{part[0]}{int(part[1:]) // 8}"), channels, channel)

    def _laid_out(self, sample_rate: float) -> list[_Segment]:
        """A capture's `global_index` shows where samples were lost or left out, and its date for how long."""
        segments: list[_Segment] = []
        position, start, shift, pause_s, label = 0, self._captures[0].sample_start, 0, 0.0, NO_SERIES
        origin_s = math.nan  # the date of position 0
        for capture in self._captures:
            if capture.sample_start < start:
                raise self._reading.error("its SigMF captures are out of order")
            position, start = position + capture.sample_start - start, capture.sample_start
            if capture.global_index is not None:
                shift = max(shift, position - capture.global_index)  # an index that starts again
                position = capture.global_index + shift
            if position >= 2**62:
                raise self._reading.error("its SigMF captures count more samples than a radio can take")
            if capture.datetime is not None:
                start_s = cells.clock_seconds(str(capture.datetime)) - position / sample_rate
                if math.isnan(start_s) and len(self._captures) > 1:
                    self._reading.note(
                        "A core:datetime could not be read, so the time between captures is unknown."
                    )
                origin_s = start_s - pause_s if math.isnan(origin_s) else origin_s
                slack_s = _DATE_SLACK_S if capture.global_index is None else _INDEXED_DATE_SLACK_S
                if start_s - origin_s > pause_s + slack_s:
                    pause_s = start_s - origin_s
            label = label if capture.frequency is None else series.label_of(capture.frequency)
            segments.append(_Segment(position, pause_s, label))
        if (carriers := len({segment.series for segment in segments} - {NO_SERIES})) > 1:
            self._reading.note(f"The radio was retuned among {carriers:,} carriers.")
        return segments

    def stamps(self, position: int) -> tuple[float, int]:
        """The seconds of pauses before a place in the stream, and the label of its carrier."""
        at = bisect.bisect(self._segments, position, key=lambda segment: segment.position)
        return self._segments[max(at - 1, 0)][1:]

    def pieces(self) -> Iterator[Piece]:
        starts = [capture.sample_start for capture in self._captures]
        size = self.coding.sample_bytes
        # Writers differ on whether `sample_start` counts from `offset`.
        place = size * (starts[0] - self._whole.offset * (starts[0] >= self._whole.offset))
        with self._open(self._path) as file:
            file_end = file.seek(0, os.SEEK_END) - self._whole.trailing_bytes
            for capture, segment, following in zip(
                self._captures, self._segments, [*starts[1:], 2**63], strict=True
            ):
                place += capture.header_bytes
                end = min(place + size * (following - capture.sample_start), file_end)
                position: int | None = segment.position
                for first in range(place, end, step := PIECE_BYTES // size * size):
                    file.seek(first)
                    yield self.coding.samples(file.read(min(step, end - first))), position
                    position = None
                place = end


def metadata(sample_rate: float, carrier_hz: float, description: str) -> bytes:
    """For one unbroken capture of little-endian 32-bit floats."""
    whole: dict[str, Any] = {
        "core:datatype": "cf32_le",
        "core:version": "1.2.0",
        "core:sample_rate": sample_rate,
        "core:recorder": "fadekey",
        "core:description": description,
    }
    captures = [{"core:sample_start": 0, "core:frequency": carrier_hz}]
    return json.dumps({"global": whole, "captures": captures, "annotations": []}, indent=2).encode() + b"\n"
