"""A sound file that is too long for memory, read a stretch at a time."""

import os
import warnings
from pathlib import Path
from typing import Any

from .readers.audio import SOUND_SUFFIXES, is_audio
from .reading import read
from .request import MAX_SAMPLES
from .sensor_data import SensorData


class LongSound:
    """A sound file, or a folder of them, with the arguments of `read`.

    Attributes:
        head: Its first two samples, which carry its sensors, its units and the notes on reading it.
        start: The time of the first sample that is read.
        step: The sampling interval.
        length: The samples of each channel, within the window if there is one.
    """

    def __init__(self, path: str | os.PathLike[str], frames: int, rate: float, options: dict[str, Any]) -> None:
        self.path = path
        self.options = options
        self.step = 1 / (options.get("sample_rate") or rate)
        origin = options.get("start_time") or 0.0
        first, last = _within(options.get("window"), origin, self.step, frames)
        self.start = origin + first * self.step
        self.length = last - first + 1
        self.head = self.span(0, 2)
        self.head.notes = [note for note in self.head.notes if not note.startswith(f"{len(self.head)} samples")]

    @classmethod
    def of(cls, path: str | os.PathLike[str], **options: Any) -> "LongSound | None":
        """None for anything but sound files that `read` would refuse for their length."""
        import soundfile

        given = Path(path)
        files = [one for one in given.iterdir() if one.suffix.lower() in SOUND_SUFFIXES] if given.is_dir() else [given]
        if options.get("times") is not None or isinstance(options.get("sample_rate"), str):
            return None
        try:
            headers = [soundfile.info(one) for one in files if one.is_file() and is_audio(one)]
        except (OSError, RuntimeError):  # `read` says what is wrong
            return None
        if not headers or not 0 < (options.get("sample_rate") or 1) < float("inf"):
            return None
        frames = min(header.frames for header in headers)
        step = 1 / (options.get("sample_rate") or headers[0].samplerate)
        first, last = _within(options.get("window"), options.get("start_time") or 0.0, step, frames)
        is_long = (last - first - 1) * sum(header.channels for header in headers) > MAX_SAMPLES and frames < 2**60
        return cls(path, frames, headers[0].samplerate, options) if is_long else None

    def span(self, first: int, count: int) -> SensorData:
        """So many samples from the `first` on. Warnings are left in their `warnings`."""
        window = self.start + self.step * (first - 0.25), self.start + self.step * (first + count - 0.75)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return read(self.path, **self.options | {"window": window})


def _within(window: tuple[float, float] | None, origin: float, step: float, frames: int) -> tuple[int, int]:
    """The first and the last sample."""
    low, high = window or (-float("inf"), float("inf"))
    first, last = (min(max((edge - origin) / step, 0), frames - 1) for edge in (low, high))
    return round(first), round(last)
