"""Sound files, through libsndfile: one with a channel for each sensor, or a folder of them."""

import io
import re
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..parsing.damage import damage
from ..request import Request, check_samples
from ..sensor_data import SensorData
from .assembly import from_traces
from .matrix import given_times
from .positions import locate
from .times import span_of

_MAGIC = re.compile(
    rb"(RIFF|RIFX|RF64|BW64)....WAVE|fLaC|FORM....AIF|riff\x2e\x91|caff\0|\.snd\0|OggS\0|ID3[\2-\4]", re.DOTALL
)
SOUND_SUFFIXES = (".wav", ".flac", ".aif", ".aiff", ".w64", ".caf", ".au", ".ogg", ".mp3", ".bwf", ".rf64")
_BYTES = {"PCM_S8": 1, "PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_BLOCK_FRAMES = 2**14


def is_audio(path: Path) -> bool:
    """Whether the contents, whatever the suffix, are those of a sound file."""
    with open(path, "rb") as file:
        return _MAGIC.match(file.read(12)) is not None


def from_audio(paths: list[Path], request: Request, is_folder: bool = False) -> SensorData:
    """Read a sound file, or those of a folder. Integers are scaled to full scale 1."""
    request.refuse("a sound file has one channel a sensor", "variable", "index", "axes", "columns")
    with ExitStack() as stack:
        sounds, starts = zip(*(_open(one, stack, request) for one in paths), strict=True)
        rates = {sound.samplerate: one.name for one, sound in zip(paths, sounds, strict=True)}
        if len(rates) > 1:
            raise ValueError(f"the files differ in sample rate: {rates}")
        if len(set(starts)) > 1:
            request.warnings.append("the files state different start times, but were taken to start together")
        lengths = [sound.frames for sound in sounds]
        if min(lengths) < max(lengths):
            request.warnings.append(
                f"the files have from {min(lengths)} to {max(lengths)} samples, and were taken to start together"
            )
        names = [
            one.stem if sound.channels == 1 else f"{one.stem}:{channel + 1}"
            for one, sound in zip(paths, sounds, strict=True)
            for channel in range(sound.channels)
        ]
        request.notes.append(
            f"{len(names)} channel(s) of {sounds[0].format}, {sounds[0].subtype}"
            + f", in {len(paths)} files" * is_folder
        )
        geometry = locate(request, len(names), names if is_folder else None, is_loose=True)
        request.stated.rates["header"] = float(sounds[0].samplerate)
        span, times = span_of(max(lengths), given_times(request), request)
        check_samples(len(names) * (span.stop - span.start - 2), _BYTES.get(sounds[0].subtype, 1))
        traces = np.empty((len(names), span.stop - span.start))
        for sound, end in zip(sounds, np.cumsum([sound.channels for sound in sounds]), strict=True):
            with damage(sound.format):
                _read_into(traces[end - sound.channels : end], sound, span.start)
    return from_traces(geometry, times, traces, request)


class _Patched(io.FileIO):
    """A file in which some bytes read otherwise than they are stored."""

    def __init__(self, path: Path, patches: dict[int, bytes]) -> None:
        super().__init__(path)
        self.patches = {offset + at: byte for offset, patch in patches.items() for at, byte in enumerate(patch)}

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer) or 0
        for offset, byte in self.patches.items():
            if start <= offset < start + count:
                memoryview(buffer)[offset - start] = byte
        return count


def _open(path: Path, stack: ExitStack, request: Request) -> tuple[Any, int | None]:
    """The open sound, and the sample of the day at which a broadcast WAV file says it starts."""
    import soundfile

    with damage(f"sound ({path.name})"):
        patches, start = _checked_wav(path)
        source = stack.enter_context(_Patched(path, patches)) if patches else path
        sound = stack.enter_context(soundfile.SoundFile(source))
        if sound.format not in ("WAV", "WAVEX", "RF64") and re.search(
            r"(SSND|data|riff|Data Size) *: \d+ \(should be", sound.extra_info
        ):
            raise ValueError("it is shorter than its header says")
    if sound.frames == 0:
        raise ValueError(f"{path.name} is truncated or holds no samples")
    if sound.frames > 2**60:
        raise ValueError(f"{path.name} does not state its length, as when {sound.format} is piped; encode it to a file")
    if sound.subtype not in _BYTES and not sound.subtype.startswith("ALAC"):
        request.warnings.append(f"{sound.subtype} compression alters the waveform")
    return sound, start


def _checked_wav(path: Path) -> tuple[dict[int, bytes], int | None]:
    """Refuse a WAV file that is cut short, which libsndfile would read. A pipe's placeholder for the length is fine.

    Returns:
        The bytes, by their offset, that libsndfile must see in place of the file's; and a broadcast file's start.
    """
    size = path.stat().st_size
    start = None
    long_length = None
    with open(path, "rb") as file:
        head = file.read(12)
        patches = {0: b"RF64"} if head[:4] == b"BW64" else {}  # The two differ only in name and in metadata.
        while head[8:] == b"WAVE" and len(tag := file.read(8)) == 8:
            length = struct.unpack(">I" if head[:4] == b"RIFX" else "<I", tag[4:])[0]
            here = file.tell()
            if tag[:4] == b"ds64":
                long_length = int.from_bytes(file.read(16)[8:], "little")
            elif tag[:4] == b"bext":
                start = int.from_bytes(file.read(346)[338:], "little")
            elif tag[:4] == b"data":
                if length == 0 and here < size and not long_length:
                    return patches | dict.fromkeys([4, here - 4], b"\xff" * 4), start
                is_placeholder = length >= 0xFFFF0000 or 0x7FFF0000 <= length <= 0x80000000
                if (long_length or (0 if is_placeholder else length)) > size - here:
                    raise ValueError("it is shorter than its header says")
                break
            file.seek(here + length + length % 2)
    return patches, start


def _read_into(traces: np.ndarray, sound: Any, first: int) -> None:
    """Fill traces from sample `first` on, with NaN after the end of a file that is shorter than the others."""
    count = max(0, min(traces.shape[1], sound.frames - first))
    traces[:, count:] = np.nan
    if count:
        sound.seek(first)
    for start in range(0, count, _BLOCK_FRAMES):
        block = sound.read(min(_BLOCK_FRAMES, count - start), always_2d=True)
        if len(block) < min(_BLOCK_FRAMES, count - start):
            raise ValueError("it is shorter than its header says")
        traces[:, start : start + len(block)] = block.T
