"""Point sources in free field, delayed exactly in the frequency domain, and the faults of real recordings."""

import numpy as np
import torch

import gpytorch_wave as gw

SPEED, RATE = 343.0, 8000.0
_PERIOD = 8192  # samples; signals repeat after this many


class Scene:
    """Microphones and sources in a box of 4 × 3 × 2.5 m. A signal is its spectrum."""

    def __init__(self, seed, sensors=9, samples=600):
        self.rng, self.samples = np.random.default_rng(seed), samples
        places = self.rng.uniform(0, (4, 3, 2.5), (200, 3))
        self.centers = np.array([[1.4, 1.2, 1.0], [2.9, 2.0, 1.6]]) + self.rng.uniform(-0.2, 0.2, (2, 3))
        self.positions = places[np.linalg.norm(places[:, None] - self.centers, axis=-1).min(1) > 1][:sensors]
        self.times, self.frequencies = np.arange(samples) / RATE, np.fft.rfftfreq(_PERIOD, 1 / RATE)
        self.band = np.exp(-(((self.frequencies - 1400) / 700) ** 2))

    def _unit(self, spectrum):
        return spectrum / np.abs(np.fft.irfft(spectrum)).max()

    def click(self, start=0.011):
        """Neither odd nor even in time."""
        return self._unit(self.band * np.exp(0.8j - 2j * np.pi * self.frequencies * start))

    def noise(self):
        return self._unit(self.band * np.fft.rfft(self.rng.standard_normal(_PERIOD)))

    def tone(self, line=1111):
        return self._unit(1.0 * (np.arange(len(self.band)) == line))

    def emitted(self, spectrum, delay=0.0):
        return np.fft.irfft(spectrum * np.exp(-2j * np.pi * self.frequencies * np.reshape(delay, (-1, 1))))[
            :, : self.samples
        ]

    def field(self, *spectra, positions=None, late=0.0):
        distances = np.linalg.norm(
            (self.positions if positions is None else positions) - self.centers[:, None], axis=-1
        )
        return sum(self.emitted(one, r / SPEED + late) / r[:, None] for one, r in zip(spectra, distances, strict=False))

    def record(self, *spectra, noise=0.005, **options):
        field = self.field(*spectra, **options)
        return field + noise * self.rng.standard_normal(field.shape)

    def hum(self):
        offsets, sizes, phases = self.rng.standard_normal((3, len(self.positions), 1))
        return 0.3 * offsets + 0.3 * sizes * np.sin(2 * np.pi * 50.1 * self.times + 3 * phases)

    def data(self, traces):
        return gw.SensorData.from_traces(self.positions, self.times, traces)

    def fit(self, traces, kinds, **options):
        return gw.fit(self.data(traces), kinds, **{"speed": SPEED, "delay": None, **options})

    def miss(self, source):
        return np.linalg.norm(source.center.numpy() - self.centers, axis=1).min()

    def score(self, source):
        """The largest error of a coordinate, in standard errors. Infinite ones would excuse any error."""
        assert source.center_stderr.isfinite().all()
        return np.abs((source.center.numpy() - self.centers) / source.center_stderr.numpy()).max(1).min()


def codes(result):
    return sorted(warning.code for warning in result.warnings)


def notes(result, text):
    return any(text in note for note in result.notes)


def with_faults(data, late=0.004):
    """Offsets, a hum, wrong clocks, and the third channel inverted."""
    count, index = len(data.positions), data.sensor_index
    offsets, sizes, clocks = torch.randn(3, count, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    inputs = data.inputs.clone()
    inputs[:, 3] += late * clocks[index]
    values = (
        data.values * (1 - 2 * (index == 2)) + 0.2 * offsets[index] + 0.2 * sizes[index] * (90 * inputs[:, 3]).sin()
    )
    return gw.SensorData(inputs, values)


def fit_command(folder, positions, out):
    """The command's arguments for the folder's mics.wav. It writes the positions beside that."""
    np.savetxt(folder / "mics.csv", positions, delimiter=",", header="x (m),y (m),z (m)", comments="")
    return [
        "fit",
        str(folder / "mics.wav"),
        "--positions",
        str(folder / "mics.csv"),
        "--speed",
        "343",
        "--out",
        str(out),
    ]
