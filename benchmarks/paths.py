"""Sources that move, by the default call, beside GCC-PHAT on short frames: python -m benchmarks.paths

The sound is read at its retarded times, from the source and from its first mirror images in a floor or a room.
"""

import argparse
import itertools
import time
from dataclasses import replace

import numpy as np
from scipy import signal

import gpytorch_wave as gw
from benchmarks.acoustic_scenes import SPEED, Room, Scene
from benchmarks.common import report
from benchmarks.crowds import talk
from benchmarks.gcc_phat import gcc_phat

_FINER = 16
_LEAD = 0.3  # seconds of sound before the recording starts


def heard_along(path, sound, rate, positions, count):
    """The exact wave of a moving point source (Morse and Ingard 1968). `path` takes times to places (n, 3)."""
    fine = signal.resample(sound, _FINER * len(sound))
    times = np.arange(count) / rate
    traces = []
    for position in positions:
        emitted = times
        for _ in range(8):
            rays = position - path(emitted)
            emitted = times - np.linalg.norm(rays, axis=1) / SPEED
        velocity = (path(emitted + 1e-5) - path(emitted - 1e-5)) / 2e-5
        spreading = np.linalg.norm(rays, axis=1) - (rays * velocity).sum(1) / SPEED
        traces.append(np.interp((emitted + _LEAD) * rate * _FINER, np.arange(len(fine)), fine) / spreading)
    return np.array(traces)


def mover(seed, pace=None):
    """A scene and its path. Below 3 m/s a talker walks in a room; above, a drone flies a curve over an open array."""
    room = Room(seed, rate=int(np.random.default_rng([seed, 2]).choice([8000, 12000, 16000])))
    rng = room.rng
    pace = pace or np.exp(rng.uniform(0, np.log(30)))
    is_walk = pace < 3
    seconds = min(2.5, (0.6 * room.size[:2].min() if is_walk else 25) / pace)
    heading, turning = rng.uniform(0, 7), rng.uniform(0.2, 0.8) * rng.choice([-1, 1]) / seconds
    middle = (
        np.append(room.size[:2] / 2, 1.6) if is_walk else np.append(rng.uniform(0, room.size[:2]), rng.uniform(5, 8))
    )
    climb = 0.1 * pace * rng.standard_normal() * (not is_walk)

    def path(times):
        since = times - seconds / 2
        level = pace / (1j * turning) * np.exp(1j * heading) * (np.exp(1j * turning * since) - 1)
        return middle + np.column_stack([level.real, level.imag, climb * since])

    is_clear = np.linalg.norm(room.places[:, None] - path(np.linspace(0, seconds, 30)), axis=-1).min(1) > 0.7
    positions = room.places[is_clear][: len(room.positions)]
    sound = talk(room, seconds + _LEAD + 0.1) if is_walk else room.noise(seconds + _LEAD + 0.1)
    mirrors = [(2, 0.0), (2, room.size[2]), *((axis, side) for axis in (0, 1) for side in (0.0, room.size[axis]))]
    count = round(seconds * room.rate)
    traces = heard_along(path, sound, room.rate, positions, count)
    for axis, side in mirrors[: 6 if is_walk else 1]:

        def image(times, axis=axis, side=side):
            return np.where(np.arange(3) == axis, 2 * side - path(times), path(times))

        traces += rng.uniform(0.3, 0.6) * heard_along(image, sound, room.rate, positions, count)
    traces += 0.1 * np.median(traces.std(1)) * rng.standard_normal(traces.shape)
    reach = np.vstack([positions, path(np.linspace(0, seconds, 30))])
    box = np.stack([reach.min(0) - 1, reach.max(0) + 1])
    return Scene(positions, traces, room.rate, middle[None], box, room.band, [f"{pace:.1f} m/s"]), path


def by_short_frames(scene, path, seconds, count=12):
    """GCC-PHAT's errors in some of the louder frames of this length, each at the time that its sound left."""
    size = round(seconds * scene.rate)
    frames = np.lib.stride_tricks.sliding_window_view(scene.traces, size, axis=1)[:, ::size]
    power = frames.var(axis=(0, 2))
    loud = np.flatnonzero(power > 0.2 * np.median(power[power >= np.median(power)]))
    errors = []
    for frame in loud[np.linspace(0, len(loud) - 1, min(count, len(loud))).astype(int)]:
        place = gcc_phat(replace(scene, traces=frames[:, frame]), SPEED)
        heard = np.array([(frame + 0.5) * size / scene.rate])
        emitted = heard - np.linalg.norm(scene.positions - path(heard), axis=1).mean() / SPEED
        errors.append(np.linalg.norm(place - path(emitted)[0]))
    return errors


def judge(scene, path):
    """The result, and the errors and the standard deviations along the span of its first source."""
    result = gw.fit(scene.data, speed=SPEED)
    if not result.sources:
        return result, np.full((1, 3), np.inf), np.ones((1, 3))
    times = np.linspace(*result.sources[0].span, 40)
    mean, stddev = result.source_path(0, times)
    return result, mean.numpy() - path(times), stddev.numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=7000)
    args = parser.parse_args()
    ratios, covered, counts = [], [], []
    for seed, pace in zip(itertools.count(args.first_seed), np.geomspace(1, 30, args.draws)):
        scene, path = mover(seed, pace)
        start = time.perf_counter()
        result, errors, stddev = judge(scene, path)
        taken = time.perf_counter() - start
        ours = np.median(np.linalg.norm(errors, axis=1))
        theirs = min(np.median(by_short_frames(scene, path, seconds)) for seconds in (0.032, 0.064))
        ratios.append(ours / theirs)
        covered.append(np.mean(np.abs(errors) < 1.96 * stddev))
        counts.append(len(result.sources))
        print(
            f"{pace:.1f} m/s: {counts[-1]} found, {ours:.3f} m against {theirs:.3f}, {covered[-1]:.0%}, {taken:.1f} s"
        )
    report("found as one source", f"{counts.count(1)} of {args.draws}")
    report("error over that of GCC-PHAT at its better frame length, median", f"{np.median(ratios):.2f}", "at most 0.5")
    report("95% bands cover", f"{np.mean(covered):.1%}", "90 to 98%")


if __name__ == "__main__":
    main()
