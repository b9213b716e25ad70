"""Ten events a minute in a long file of eight channels, by the command: python -m benchmarks.events [--minutes 10]

Clicks, chirps and bursts of noise come from random places in a room, at 16 kHz. The channels' clocks differ and drift.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile
from scipy import signal

from benchmarks.acoustic_scenes import SPEED, Room
from benchmarks.common import report

RATE = 16000
_SLOT = 6  # seconds, in each of which one event sounds


def sound_of(room):
    rng, t = room.rng, np.arange(round(room.rng.uniform(0.05, 0.25) * RATE)) / RATE
    kind = rng.integers(3)
    if kind == 0:
        return 10 * room.impulse()
    wave = (
        signal.chirp(t, rng.uniform(800, 2000), t[-1], rng.uniform(2500, 5000))
        if kind == 1
        else room.noise(len(t) / RATE)
    )
    return wave / wave.std() * signal.windows.tukey(len(t), 0.5) / 2


def write(path, slots, seed, seconds=_SLOT):
    """The sensors' positions, and each event's start and place. One slot is in memory at a time."""
    room = Room(seed, 8, rate=RATE)
    rng = room.rng
    clocks, drifts = 1e-4 * rng.standard_normal(8), 1e-4 / (slots * seconds) * rng.standard_normal(8)
    absorption, _ = pra.inverse_sabine(0.3, room.size)
    places = room.places[8:][np.linalg.norm(room.places[8:, None] - room.positions, axis=-1).min(1) > 0.5]
    events = []
    with soundfile.SoundFile(path, "w", RATE, 8, "PCM_16", format="RF64") as file:
        for slot in range(slots):
            place, start = places[slot % len(places)], round(rng.uniform(0.1, seconds - 0.7) * RATE)
            box = pra.ShoeBox(room.size, RATE, materials=pra.Material(absorption), max_order=10)
            box.set_sound_speed(SPEED)
            box.add_source(place, signal=sound_of(room) * rng.uniform(0.3, 1))
            box.add_microphone_array(room.positions.T)
            box.simulate()
            size = round(seconds * RATE)
            late = start + RATE * (clocks + drifts * slot * seconds) - pra.constants.get("frac_delay_length") // 2
            spectra = np.fft.rfft(box.mic_array.signals, size) * np.exp(
                -2j * np.pi * np.fft.rfftfreq(size) * late[:, None]
            )
            file.write((0.05 * (np.fft.irfft(spectra, size) + 0.01 * rng.standard_normal((8, size)))).T)
            events.append([slot * seconds + start / RATE, *place])
    return room.positions, np.array(events)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=9000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        positions, true = write(folder / "long.wav", 60 * args.minutes // _SLOT, args.seed)
        np.savetxt(folder / "mics.csv", positions, delimiter=",", header="x (m),y (m),z (m)", comments="")
        command = ["fit", "long.wav", "--positions", "mics.csv", "--speed", str(SPEED), "--out", "."]
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "gpytorch_wave.cli", *command], cwd=folder, check=True)
        taken = time.perf_counter() - start
        table = np.loadtxt(folder / "events.csv", delimiter=",", skiprows=1, ndmin=2)
    distances = np.linalg.norm(table[:, None, 3:6] - true[:, 1:], axis=-1)
    is_match = (np.abs(table[:, None, 1] - true[:, 0]) < 0.1) & (distances < 0.2)
    rows, columns = np.nonzero(is_match)
    scores = np.abs(table[rows, 3:6] - true[columns, 1:]) / table[rows, 6:9]
    report("found, within 0.1 s and 0.2 m", f"{is_match.any(0).sum()} of {len(true)}", "98%")
    report("invented", f"{len(table) - is_match.any(0).sum()}", "none")
    report("median error", f"{1e3 * np.median(distances[is_match]):.1f} mm")
    report(
        "95% intervals cover; events over four standard errors",
        f"{np.mean(scores < 1.96):.0%}; {(scores.max(1) > 4).sum()}",
    )
    report("time over real time", f"{taken / 60 / args.minutes:.3f}", "0.2")
    report("memory of the command", f"{resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20:.2f} GiB", "2")


if __name__ == "__main__":
    main()
