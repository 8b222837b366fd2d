"""One sound file: what it holds, how much of it can be read, and when its name says that it began."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pfl_sim.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

Samples = NDArray[np.float32]

_WAVES = (b"RIFF", b"RF64", b"BW64", b"RIFX")
_UNKNOWN_SIZE = 0xFFFFFFFF  # as RF64, and a WAV written to a pipe, give it
_PIECE = 4096  # samples: a FLAC frame, and so what a damaged one costs
_NAMES = (
    # ISO 8601, AudioMoth and Wildlife Acoustics, which has $ for a clock set by GPS and may add _milliseconds
    r"(?<!\d)(?P<date>(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d)[T_$ -]?(?P<time>\d\d[-_.:h]?\d\d[-_.:m]?\d\d)"
    r"(?:[.,](?P<fraction>\d{1,9})|_(?P<milliseconds>\d{3})$)?(?P<zone>Z|_?UTC|[+-](?:0\d|1[0-4]):?(?:00|30|45))?(?!\d)",
    # SoundTrap: its serial number, then a year of two digits
    r"^\w+\.(?P<date>\d{6})(?P<time>\d{6})(?!\d)",
)
_HEXADECIMAL = r"[56][0-9A-F]{7}"  # early AudioMoths: Unix seconds, from 2012 to 2029


def is_audio(given: Any) -> bool:
    """Whether this is the path of a WAV, RF64 or FLAC file, by its content. A pipe is left unread."""
    with suppress(OSError, TypeError, ValueError):
        if Path(given).is_file():
            with Path(given).open("rb") as file:
                head = file.read(12)
            return (head[:4] in _WAVES and head[8:] == b"WAVE") or head.startswith((b"fLaC", b"ID3\3", b"ID3\4"))
    return False


@dataclass(frozen=True)
class Clip:
    path: Path
    rate: int  # Hz
    channels: int
    length: int  # samples that can be read
    subtype: str
    raw_from: int | None = None  # the byte at which the samples begin, if the header does not count them all

    @property
    def duration(self) -> float:
        return self.length / self.rate

    def read(self, first: int, count: int) -> Samples:
        """(count, channels), with NaN for whatever cannot be decoded."""
        import soundfile

        with suppress(soundfile.SoundFileError), self._opened() as file:
            file.seek(first)
            if len(samples := file.read(count, "float32", always_2d=True)) == count:
                return np.asarray(samples)
        if count <= _PIECE:
            return np.full((count, self.channels), np.nan, np.float32)
        return np.concatenate([self.read(first, count // 2), self.read(first + count // 2, count - count // 2)])

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import soundfile

        if self.raw_from is None:
            with soundfile.SoundFile(self.path) as file:
                yield file
        else:
            form = {"samplerate": self.rate, "channels": self.channels, "subtype": self.subtype, "endian": "LITTLE"}
            with _Tail(self.path, self.raw_from) as tail, soundfile.SoundFile(tail, format="RAW", **form) as file:
                yield file


class _Tail(io.FileIO):
    """A file without its first bytes."""

    def __init__(self, path: Path, skipped: int) -> None:
        super().__init__(path)
        self._skipped = skipped
        self.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        return super().seek(offset + self._skipped * (whence == io.SEEK_SET), whence) - self._skipped

    def tell(self) -> int:
        return super().tell() - self._skipped


def open_clip(path: Path) -> Clip:
    """A file that was cut off is taken as far as it goes, with a warning."""
    import soundfile

    try:
        info = soundfile.info(str(path))
    except soundfile.SoundFileError as error:
        cause = getattr(error, "error_string", error) if path.exists() else "no such file"
        raise InputError(f"{path}: cannot be read as WAV or FLAC: {cause}") from None
    clip = Clip(path, info.samplerate, info.channels, info.frames, info.subtype)
    start, missing = _data_chunk(path)
    if missing < 0:
        clip = replace(clip, raw_from=start)
        with clip._opened() as file:
            clip = replace(clip, length=file.frames)
    length = _readable_length(clip)
    if missing or length < clip.length:
        warn(f"{path}: was cut off, as by a dead battery; its {length / clip.rate:.6g} s are read")
    return replace(clip, length=length)


def _data_chunk(path: Path) -> tuple[int, int]:
    """Where a WAV's samples begin, and how many more bytes of them the header states than there are."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(12)[:4] not in _WAVES[:3]:
            return 0, 0
        long_size = None
        while len(head := file.read(8)) == 8:
            name, stated = struct.unpack("<4sI", head)
            start = file.tell()
            if name == b"ds64":
                long_size = int.from_bytes(file.read(16)[8:], "little")
            if name == b"data":
                if stated == _UNKNOWN_SIZE:
                    stated = size - start if long_size is None else long_size
                file.seek(min(start + stated, size))
                following = file.read(9)
                # Recorders put their notes after the samples, in chunks with names in plain letters.
                whole = len(following) < 9 or re.match(rb"\0?[A-Za-z_][\w ]{2}[\w \x00-\x04]", following)
                return start, 0 if whole and start + stated <= size else start + stated - size
            file.seek(start + stated + stated % 2)
    return 0, 0


def _readable_length(clip: Clip) -> int:
    def reaches(length: int) -> bool:
        return not np.isnan(clip.read(length - 1, 1)).all()

    low, high = 0, clip.length
    if not high or reaches(high):
        return high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if reaches(middle) else (low, middle)
    return low


def start_in_name(path: Path) -> "pd.Timestamp | None":
    import pandas as pd

    if re.fullmatch(_HEXADECIMAL, path.stem) and not path.stem.isdigit():
        return pd.Timestamp(int(path.stem, 16), unit="s", tz="UTC")
    for match in (match for pattern in _NAMES for match in re.finditer(pattern, path.stem)):
        parts = match.groupdict("")
        date, time = (re.sub(r"\D", "", parts[name]) for name in ("date", "time"))
        fraction = parts.get("fraction") or parts.get("milliseconds") or "0"
        with suppress(ValueError):
            return pd.Timestamp(f"{('20' + date)[-8:]}T{time}.{fraction}{re.sub('_?UTC', 'Z', parts.get('zone', ''))}")
    return None
