"""What a user of release 0.2.0 could also run and store. Only public names appear here; the code must stay as it is."""

import gpytorch
import numpy as np
import torch

import gpytorch_wave as gw
from gpytorch_wave import kernels
from tests.release.programs import BUMP, SPEED, simulate

FITS = ["signal", "field", "walls", "plane", "image_through_a_probe", "file_with_hum"]
PLACES = 1 + 0.6 * np.random.default_rng(0).random((10, 3))
RESPONSE = [0.0, 0.016, 0.032], [0.5, 1.0, -0.4]


def with_noise(positions, times, traces, level):
    return gw.SensorData.from_traces(
        positions, times, traces + level * np.random.default_rng(1).normal(size=traces.shape)
    )


def click_above_a_floor():
    times, ranges = np.arange(110) / 8000, np.linalg.norm(PLACES - [[[0.2, 0.3, 0.8]], [[0.2, 0.3, -0.8]]], axis=-1)
    direct, echo = np.exp(-(((times - ranges[..., None] / 343) * 4000) ** 2)) / ranges[..., None]
    return with_noise(PLACES, times, direct + 0.8 * echo, 0.002)


def steady_noise():
    frequencies, r = np.fft.rfftfreq(400, 1 / 8000), np.linalg.norm(PLACES - [1.2, 1.4, 0.7], axis=1, keepdims=True)
    spectrum = np.fft.rfft(np.random.default_rng(2).standard_normal(400)) * (frequencies < 2500)
    waves = np.fft.irfft(spectrum * np.exp(-2j * np.pi * frequencies * r / 343)) / r
    return with_noise(PLACES, np.arange(400) / 8000, waves, 0.05)


def in_a_plane():
    sensors, times = (PLACES - 1) / 0.6 * [1, 1, 0], np.linspace(0, 0.7, 40)
    data = gw.simulate(BUMP, speed=SPEED, sensors=sensors, times=times, spacing=0.01, dimensions=2)
    return with_noise(sensors, times, data.traces.numpy(), 0.01)


def with_hum():
    data = simulate([BUMP])
    return gw.SensorData(data.inputs, data.values + 0.1 * torch.sin(70 * data.inputs[:, 3] + data.sensor_index))


def fits(scratch):
    """Each fit, with its data."""
    hummed, click, region = with_hum(), click_above_a_floor(), ((0.3, 0.05, 0.2), (0.9, 0.65, 0.8))
    rows = torch.column_stack([hummed.inputs, hummed.values]).numpy()
    np.savetxt(scratch / "tank.csv", rows, delimiter=",", header="x (mm),y (mm),z (mm),t (us),p (kPa)")
    image = {"speed": SPEED, "region": region, "spacing": 0.15, "nonnegative": True, "response": RESPONSE}
    calls = [
        (steady_noise(), ["signal"], {"speed": 343}),
        (click, ["field"], {"speed": 343}),
        (click, ["pulse"], {"speed": 343, "walls": [gw.Wall((0, 0, 0), (0, 0, 1))]}),
        (in_a_plane(), ["position"], {"speed": SPEED, "dimensions": 2}),
        (simulate([BUMP]), ["volume"], image),
        (gw.read(scratch / "tank.csv"), ["position"], {}),
    ]
    return {name: (gw.fit(data, kinds, **more), data) for name, (data, kinds, more) in zip(FITS, calls, strict=True)}


def answers(result, inputs):
    """What a saved fit says, as plain values."""

    def described(sources):
        return [
            [*one.center.tolist(), *one.center_stderr.tolist(), one.radius, one.direction_stderr] for one in sources
        ]

    numbers = {
        "scalars": [result.speed, result.speed_stderr, result.delay, result.noise, result.log_likelihood],
        "sources": described(result.sources + [one for rival in result.rivals for one in rival.sources]),
        "walls": [[wall.reflection, wall.offset_stderr, wall.reflection_stderr] for wall in result.walls],
        "response": [part.tolist() for part in result.response or ()],
        "sensors": torch.column_stack(list(result.sensors[1:5])).tolist(),
        "predict": torch.stack(result.predict(inputs)).tolist(),
    }
    return {"numbers": numbers, "words": [result.notes, [[one.code, str(one)] for one in result.warnings]]}


def fit_with_checkpoint(data, path):
    return gw.fit(data, ["position"], gains=True, checkpoint=path)


def wrapped_kernels():
    """One of each kernel that has parameters and is new in this release."""
    speed, ticks = kernels.WaveSpeed(SPEED), gpytorch.kernels.MaternKernel

    def wave():
        return kernels.ProfileInterpolationKernel(kernels.RadialPulseKernel(ticks(), BUMP.center, speed, 0.3), 12)

    positions = simulate([BUMP]).positions
    parts = {
        "background": kernels.BackgroundKernel(ticks()),
        "diffuse": kernels.DiffuseFieldKernel([1.0, 3.0], speed, decay=2.0),
        "errors": kernels.SensorErrorKernel(wave(), positions, gains=1.0, timing_error=0.01, position_error=0.01),
        "hum": kernels.HumKernel(positions, [11.0]),
        "mirrored": kernels.MirroredKernel(wave(), [gw.Wall((0, 0, -0.1), (0, 0, 1))]),
        "response": kernels.ResponseKernel(wave(), *RESPONSE),
        "reverberation": kernels.ReverberationKernel(ticks(), BUMP.center, speed, gap=0.1, decay=0.5),
        "signal": kernels.SignalKernel(ticks(), BUMP.center, speed),
    }
    return torch.nn.ModuleDict(parts).double()


@torch.no_grad()
def covariances(parts, inputs):
    return {name: kernel(inputs).to_dense().tolist() for name, kernel in parts.items()}
