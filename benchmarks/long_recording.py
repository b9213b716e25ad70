"""One steady source on eight channels at 48 kHz: python -m benchmarks.long_recording"""

import time

import numpy as np

import gpytorch_wave as gw
from benchmarks.common import peak_gib, report

RATE, SPEED, CENTER = 48000, 343.0, np.array([2.0, 1.5, 1.2])


def recording(seconds):
    rng, count = np.random.default_rng(0), seconds * RATE
    positions, frequencies = rng.uniform(0, (6, 5, 3), (8, 3)), np.fft.rfftfreq(count, 1 / RATE)
    spectrum, traces = np.fft.rfft(rng.standard_normal(count)) * (frequencies < 8000), np.empty((8, count))
    for trace, r in zip(traces, np.linalg.norm(positions - CENTER, axis=1), strict=True):
        wave = np.fft.irfft(spectrum * np.exp(-2j * np.pi * frequencies * r / SPEED)) / r
        trace[:] = wave + 0.1 * rng.standard_normal(count)
    return gw.SensorData.from_traces(positions, np.arange(count) / RATE, traces)


def timed(seconds, sources):
    data, start = recording(seconds), time.perf_counter()
    (source,) = gw.fit(data, sources, speed=SPEED, delay=None).sources
    assert np.linalg.norm(source.center.numpy() - CENTER) < 1e-3
    return time.perf_counter() - start


def main():
    timed(1, ["signal"])
    short, long = timed(6, ["signal"]), timed(60, ["signal"])
    report("a minute, over real time", f"{long / 60:.2f}", "under 1")
    report("a minute over six seconds", f"{long / short:.1f}", "at most 13")
    report("memory of the whole process", f"{peak_gib():.2f} GiB", "under 2")
    report("a minute with the kind left open, over real time", f"{timed(60, 'auto') / 60:.2f}")
    report("memory of the whole process", f"{peak_gib():.2f} GiB")


if __name__ == "__main__":
    main()
