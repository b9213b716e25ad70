"""Rooms with zero to three sources, for spread and compact arrays, made with pyroomacoustics."""

import numpy as np
import pyroomacoustics as pra
from scipy import signal

from benchmarks.acoustic_scenes import SPEED, Room, Scene

_MOST_REFLECTIONS = 30
_APART = np.radians(35)  # the least difference in azimuth between two sources, at a compact array


def talk(room, seconds):
    """Words of voiced and hissed syllables, each with formants of its own, and pauses between them."""
    rng, samples = room.rng, np.zeros(round((seconds + 0.5) * room.rate))
    pitch, time = rng.uniform(100, 220), rng.uniform(0, 0.3)
    while time < seconds:
        t = np.arange(round(rng.uniform(0.08, 0.25) * room.rate)) / room.rate
        cycles = pitch * rng.uniform(0.85, 1.2) * (t + rng.uniform(-0.4, 0.4) * t**2)
        drive = np.diff(np.floor(cycles), prepend=0) + 0.01 * rng.standard_normal(len(t))
        if rng.random() < 0.2:
            drive = 0.05 * rng.standard_normal(len(t))
        formants = zip(rng.uniform((350, 1000, 2200), (800, 1900, 3200)), (1, 0.5, 0.25), strict=True)
        sound = sum(size * signal.lfilter(*signal.iirpeak(peak, 6, room.rate), drive) for peak, size in formants)
        first = round(time * room.rate)
        samples[first : first + len(t)] += sound * signal.windows.tukey(len(t), 0.5) * rng.uniform(0.5, 1)
        time += t[-1] + (rng.uniform(0.1, 0.4) if rng.random() < 0.4 else 0)
    return room.filtered(samples[: round(seconds * room.rate)])


def _compact_array(rng):
    """A square of 4.6 cm, a level ring of six, or a ball of eight."""
    shape = rng.integers(3)
    if shape == 2:
        offsets = rng.standard_normal((8, 3))
        return 0.06 * offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    count, radius = ((4, 0.0325), (6, 0.07))[shape]
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


def _around(room, middle, count):
    """Places 1 to 2.5 m from a compact array, in different directions."""
    while True:
        places = room.rng.uniform((0.6, 0.6, 1.0), (*(room.size[:2] - 0.6), 1.9), (count, 3))
        rays = places - middle
        turns = np.angle(np.exp(1j * np.subtract.outer(*[np.arctan2(rays[:, 1], rays[:, 0])] * 2)))
        ranges = np.linalg.norm(rays[:, :2], axis=1)
        if ((ranges > 1) & (ranges < 2.5)).all() and (np.abs(turns) + 9 * np.eye(count) > _APART).all():
            return places


def crowd(seed):
    """Odd seeds have a compact array. Two sources in three are talkers; the others are steady noises or clicks."""
    is_compact, count = seed % 2, seed // 2 % 4
    room = Room(seed, sources=max(count, 1), rate=int(np.random.default_rng([seed, 1]).choice([12000, 16000, 22050])))
    rng, seconds = room.rng, room.rng.uniform(2, 3)
    room.centers = room.centers[:count]
    if is_compact:
        middle = np.append(room.size[:2] * rng.uniform(0.35, 0.65, 2), rng.uniform(0.8, 1.2))
        room.positions, room.centers = middle + _compact_array(rng), _around(room, middle, count)
    sounds = rng.choice(["talk", "voice", "noise", "click"], count, p=[0.45, 0.2, 0.2, 0.15]).tolist()
    absorption, order = pra.inverse_sabine(rng.uniform(0.2, 0.6), room.size)
    box = pra.ShoeBox(room.size, room.rate, materials=pra.Material(absorption), max_order=min(order, _MOST_REFLECTIONS))
    box.set_sound_speed(SPEED)
    for center, sound in zip(room.centers, sounds, strict=True):
        if sound == "click":
            samples = np.pad(room.impulse(), (round(rng.uniform(0.5, seconds) * room.rate), 0))
            size = 30 * np.abs(samples).max() ** -1
        else:
            samples = talk(room, seconds + 0.3) if sound == "talk" else getattr(room, sound)(seconds + 0.3)
            size = (0.5 if sound == "noise" else 1) / samples.std()
        box.add_source(center, signal=samples * size * rng.uniform(0.7, 1.4))
    traces = np.zeros((len(room.positions), round(seconds * room.rate)))
    if count:
        box.add_microphone_array(room.positions.T)
        box.simulate()
        heard = box.mic_array.signals[:, round(0.3 * room.rate) :][:, : traces.shape[1]]
        traces[:, : heard.shape[1]] = heard
    traces += 10 ** rng.uniform(-1.8, -1) * (np.median(traces.std(1)) or 1) * rng.standard_normal(traces.shape)
    corners = np.stack([0 * room.size, room.size])
    return Scene(room.positions, traces, room.rate, room.centers, corners, room.band, sounds)
