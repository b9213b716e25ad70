"""Random recordings with the faults of real ones, made with pyroomacoustics."""

from dataclasses import dataclass, field

import numpy as np
import pyroomacoustics as pra
from scipy import signal

import gpytorch_wave as gw

SPEED = 343.0


@dataclass
class Scene:
    """`positions` are those that the user is told. `box` holds the sources, and `band` their power."""

    positions: np.ndarray
    traces: np.ndarray
    rate: float
    centers: np.ndarray
    box: np.ndarray
    band: tuple
    kinds: list
    options: dict = field(default_factory=dict)
    emitted: list = field(default_factory=list)

    @property
    def data(self):
        return gw.SensorData.from_traces(self.positions, np.arange(self.traces.shape[1]) / self.rate, self.traces)


class Room:
    """A shoebox with sources and microphones at random, half a metre from the walls and a metre apart."""

    def __init__(self, seed, microphones=None, sources=1, rate=None):
        rng = self.rng = np.random.default_rng(seed)
        self.size = rng.uniform((4, 3.5, 2.5), (9, 7, 4))
        self.rate = rate or int(rng.choice([12000, 16000, 22050, 44100]))
        self.band = (rng.uniform(80, 300), min(self.rate * rng.uniform(0.25, 0.35), 8000))
        self.centers = rng.uniform(0.7, self.size - 0.7, (sources, 3))
        places = rng.uniform(0.5, self.size - 0.5, (400, 3))
        is_clear = np.linalg.norm(places[:, None] - self.centers, axis=-1).min(1) > 1
        self.places = places[is_clear]
        self.positions = self.places[: microphones or rng.integers(8, 13)]

    def filtered(self, samples):
        return signal.sosfilt(signal.butter(4, self.band, "bandpass", fs=self.rate, output="sos"), samples)

    def impulse(self):
        return self.filtered(signal.unit_impulse(round(0.05 * self.rate)))

    def noise(self, seconds):
        return self.filtered(self.rng.standard_normal(round(seconds * self.rate)))

    def voice(self, seconds):
        """Glottal pulses of wandering pitch through three formants, in syllables."""
        rng, t = self.rng, np.arange(round(seconds * self.rate)) / self.rate
        pitch = rng.uniform(100, 220) * (1 + 0.15 * np.sin(2 * np.pi * rng.uniform(1, 3) * t + rng.uniform(0, 6)))
        pulses = np.diff(np.floor(np.cumsum(pitch) / self.rate), prepend=0) + 0.01 * rng.standard_normal(len(t))
        formants = zip(rng.uniform((350, 1000, 2200), (800, 1900, 3000)), (1, 0.5, 0.25), strict=True)
        voiced = sum(size * signal.lfilter(*signal.iirpeak(peak, 6, self.rate), pulses) for peak, size in formants)
        return self.filtered(voiced * np.sin(np.pi * rng.uniform(3, 5) * t + rng.uniform(0, 3)) ** 2)

    def record(self, emitted, seconds, kind, echoes=False, skip=0.0, noise=0.02, actual=None, **options):
        """`seconds` of what is heard, from a random time near `skip`, with noise as a share of a typical peak."""
        absorption, order = pra.inverse_sabine(self.rng.uniform(0.25, 0.5), self.size)
        room = pra.ShoeBox(self.size, self.rate, materials=pra.Material(absorption), max_order=min(order, 14) * echoes)
        room.set_sound_speed(SPEED)
        for center, samples in zip(self.centers, emitted, strict=True):
            room.add_source(center, signal=samples)
        room.add_microphone_array((self.positions if actual is None else actual).T)
        room.simulate()
        first, count = round(skip * self.rate) + self.rng.integers(0, 30), round(seconds * self.rate)
        traces = np.pad(room.mic_array.signals, ((0, 0), (0, first + count)))[:, first : first + count]
        traces = traces + noise * np.median(np.abs(traces).max(1)) * self.rng.standard_normal(traces.shape)
        box = np.stack([0 * self.size, self.size])
        kinds = [kind] * len(emitted)
        return Scene(self.positions, traces, self.rate, self.centers, box, self.band, kinds, options, emitted)

    def click(self, **options):
        return self.record([self.impulse()], 0.04, "pulse", **options)


def clean(seed):
    return Room(seed).click()


def channel_delays(seed):
    scene = (room := Room(seed)).click()
    late = room.rng.integers(0, 5, len(scene.traces))
    scene.traces = np.stack([np.roll(trace, shift) for trace, shift in zip(scene.traces, late, strict=True)])
    return scene


def misplaced(seed):
    room = Room(seed)
    return room.click(actual=room.positions + 0.01 * room.rng.standard_normal(room.positions.shape))


def hum(seed):
    scene = (room := Room(seed)).click()
    rng, (count, length) = room.rng, scene.traces.shape
    phase, peak = 2 * np.pi * rng.choice([50, 60]) * np.arange(length) / scene.rate, np.abs(scene.traces).max(1).mean()
    scene.traces += peak * 0.5 * rng.standard_normal((count, 1))
    for harmonic, size in ((1, 0.6), (3, 0.2 * rng.random())):
        scene.traces += peak * size * rng.random((count, 1)) * np.sin(harmonic * phase + rng.uniform(0, 7, (count, 1)))
    return scene


def swapped(seed):
    scene = Room(seed).click()
    scene.traces[[0, 1]] = scene.traces[[1, 0]]
    return scene


def compact(seed):
    """A room whose eight microphones lie on a ball of 10 cm, two metres or more from the source."""
    room = Room(seed)
    distance = np.linalg.norm(room.places - room.centers[0], axis=1)
    offsets = room.rng.standard_normal((8, 3))
    middle = room.places[np.argmax(distance >= min(2, distance.max()))]
    room.positions = middle + 0.05 * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    return room


def compact_in_room(seed):
    return compact(seed).click(echoes=True)


def four_microphones(seed):
    return Room(seed, 4).click(gains=True)


def early_room(seed):
    return Room(seed).click(echoes=True)


def chirp_outdoors(seed):
    """A bird among recorders tens of metres apart, in map coordinates."""
    room = Room(seed, rate=int(np.random.default_rng(seed).choice([16000, 22050])))
    rng, origin = room.rng, np.array([431000.0, 5712000.0, 120.0])
    room.size = np.array([50.0, 50.0, 14.0])
    room.positions = rng.uniform((5, 5, 1), (45, 45, 4), (rng.integers(6, 9), 3))
    room.centers = rng.uniform((12, 12, 3), (38, 38, 10), (1, 3))
    low, t = rng.uniform(2000, 3500), np.arange(round(0.07 * room.rate)) / room.rate
    room.band = (low, low + rng.uniform(1000, 2000))
    call = signal.chirp(t, room.band[0], t[-1], room.band[1]) * signal.windows.hann(len(t))
    box = np.stack([origin, origin + room.size])
    field = pra.AnechoicRoom(fs=room.rate)
    field.set_sound_speed(SPEED)
    field.add_source(room.centers[0], signal=call)
    field.add_microphone_array(room.positions.T)
    field.simulate()
    traces = field.mic_array.signals
    traces = traces + 0.08 * np.median(np.abs(traces).max(1)) * rng.standard_normal(traces.shape)
    return Scene(room.positions + origin, traces, room.rate, room.centers + origin, box, room.band, ["signal"])


def _tone(room, pitch):
    room.band = (0.9 * pitch, 1.1 * pitch)
    emitted = np.sin(2 * np.pi * pitch * np.arange(round(0.2 * room.rate)) / room.rate)
    return room.record([emitted], 0.05, "signal", skip=0.1, noise=0.01)


def tone(seed):
    room = Room(seed)
    return _tone(room, room.rng.uniform(500, 2000))


def tone_on_grid(seed):
    """A level grid of 4 × 4 microphones, a little under half a wavelength apart."""
    room = Room(seed)
    pitch = room.rng.uniform(2000, 4000)
    steps = (np.arange(4) - 1.5) * 0.43 * SPEED / pitch
    middle = room.places[np.linalg.norm(room.places - room.centers[0], axis=1).argsort()[10]]
    room.positions = middle + np.stack(np.meshgrid(steps, steps, [0.0]), -1).reshape(-1, 3)
    return _tone(room, pitch)


def noise_in_room(seed):
    room = Room(seed)
    return room.record([room.noise(0.5)], room.rng.uniform(0.1, 0.25), "signal", echoes=True, skip=0.2, noise=0.01)


def speech(seed):
    room = Room(seed)
    return room.record([room.voice(0.8)], 0.5, "signal", echoes=bool(seed % 2), skip=0.2, noise=0.005)


def two_noises(seed):
    room = Room(seed, sources=2)
    emitted = [room.noise(0.8), room.rng.uniform(0.6, 1) * room.noise(0.8)]
    return room.record(emitted, 0.5, "signal", echoes=bool(seed % 2), skip=0.2, noise=0.01)


def noise_on_compact(seed):
    room = compact(seed)
    return room.record([room.noise(0.8)], 0.5, "signal", echoes=True, skip=0.2, noise=0.01)


IMPULSIVE = [clean, channel_delays, misplaced, hum, swapped, compact_in_room, four_microphones, early_room]
STEADY = [chirp_outdoors, tone, tone_on_grid, noise_in_room, speech, two_noises]
KINDS = {kind.__name__: kind for kind in IMPULSIVE + STEADY}
