"""What a user of release 0.3.0 could also run and store. Only public names appear here; the code must stay as it is."""

import gpytorch
import numpy as np
import torch

import gpytorch_wave as gw
from gpytorch_wave import kernels
from tests.release import programs_0_2
from tests.release.programs import BUMP, SPEED, simulate
from tests.release.programs_0_2 import PLACES, with_noise

FITS = ["events", "wind", "scattered", "refracted", "image_through_a_map", "gaussian_image", "oblique_image"]
SERIES = ["gaussian_image", "oblique_image"]
REGION = (0.3, 0.05, 0.2), (0.9, 0.65, 0.8)
ROWS = torch.tensor(np.random.default_rng(3).uniform((0.2, 0.2, 0.2, 0.1), (0.8, 0.8, 0.8, 0.4), (6, 4)))


def layers():
    return gw.SpeedMap([[[1.48, 1.52]]], box=((0, 0, 0), (1, 1, 1)))


def a_knock_and_a_rattle_that_moves():
    microphones, times = 5 * (PLACES - 1), np.arange(5000) / 8000
    fine = np.arange(16 * len(times)) / (16 * 8000)
    noise = 16 * np.fft.irfft(np.fft.rfft(np.random.default_rng(4).standard_normal(len(times)))[:1500], len(fine))

    def heard(sound, start, velocity):
        emitted = np.tile(times, (len(microphones), 1))
        for _ in range(4):
            distances = np.linalg.norm(microphones[:, None] - start - emitted[..., None] * velocity, axis=-1)
            emitted = times - distances / 343
        return np.interp(emitted, fine, sound) / distances

    knock = heard(5 * np.exp(-(((fine - 0.06) / 4e-4) ** 2)) * np.sin(9000 * (fine - 0.06)), [0.5, 2.5, 1], np.zeros(3))
    rattle = heard(noise * (fine > 0.25), [0.8, 0.7, 0.4], np.array([3.0, 0, 0]))
    return with_noise(microphones, times, knock + rattle, 0.01)


def scattered_rows():
    rows = torch.tensor(np.random.default_rng(5).random((60, 4)) * [1, 1, 0, 0.5])
    noise = torch.tensor(np.random.default_rng(6).standard_normal(60))
    return gw.SensorData(rows, torch.cos(2.4 * rows[:, 0] + 1.8 * rows[:, 1] - 3 * rows[:, 3]) + 0.02 * noise)


def fits():
    """Each fit, with its data."""
    bump, flat = simulate([BUMP]), ((0.35, 0.1, 0), (0.85, 0.6, 0))
    oblique = [(0.3, 0.1, 0.3), (0.9, 0.1, 0.7), (0.3, 0.6, 0.3)]
    image = {"speed": SPEED, "spacing": 0.15}
    calls = [
        (a_knock_and_a_rattle_that_moves(), "auto", {"speed": 343}),
        (programs_0_2.steady_noise(), ["signal"], {"speed": 343, "wind": (3, 0, 0), "band": (200, 2400)}),
        (scattered_rows(), ["field"], {"speed": 1.0, "dimensions": 2}),
        (bump, ["position"], {"speed": layers()}),
        (
            programs_0_2.in_a_plane(),
            ["volume"],
            {"speed": gw.SpeedMap([[1.48, 1.52]], ((0, 0), (1, 1))), "dimensions": 2, "region": flat, "spacing": 0.1},
        ),
        (
            bump,
            ["volume"],
            image | {"region": REGION, "prior": "gaussian", "aperture": 0.05, "absorption": (0.01, 1.5)},
        ),
        (bump, ["volume"], image | {"region": oblique, "prior": "edges"}),
    ]
    return {name: (gw.fit(data, kinds, **more), data) for name, (data, kinds, more) in zip(FITS, calls, strict=True)}


def answers(result, inputs):
    """What a saved fit says, as plain values."""
    sources = list(enumerate(result.sources))
    numbers = {
        "scalars": [result.speed, result.speed_stderr, result.delay, result.noise, result.log_likelihood],
        "centers": [[*one.center.tolist(), *one.center_stderr.tolist()] for _, one in sources],
        "sensors": [] if result.sensors is None else torch.column_stack(list(result.sensors[1:5])).tolist(),
        "predict": torch.stack(result.predict(inputs)).tolist(),
        "angles": [[one.azimuth, one.azimuth_stderr, one.elevation, one.elevation_stderr] for _, one in sources],
        "spans": [list(one.span) for _, one in sources],
        "paths": [torch.stack(result.source_path(index, list(one.span))).tolist() for index, one in sources],
        "wind": list(result.wind or ()),
        "map": [] if result.speed_map is None else result.speed_map(ROWS[:, :3]).tolist(),
    }
    kinds = [[one.kind, one.path is not None, getattr(one, "prior", None)] for _, one in sources]
    return {"numbers": numbers, "words": [result.notes, [[one.code, str(one)] for one in result.warnings], kinds]}


def refitted(result):
    """The image of a further frame, about the source."""
    data = simulate([BUMP])
    points = torch.tensor(BUMP.center) + torch.linspace(-0.1, 0.1, 5)[:, None] * torch.tensor([0, 1, 0])
    return result.refit(gw.SensorData(data.inputs, 0.7 * data.values)).initial_position(points).mean.tolist()


def fit_with_checkpoint(path):
    return gw.fit(programs_0_2.steady_noise(), ["signal"], speed=343, checkpoint=path)


def new_kernels():
    """One of each kernel that is new in this release, or has new state."""
    speed, smooth = kernels.WaveSpeed(SPEED), gpytorch.kernels.RBFKernel

    def wave(**options):
        radial = kernels.RadialPulseKernel(gpytorch.kernels.MaternKernel(), BUMP.center, speed, 0.3, **options)
        return kernels.ProfileInterpolationKernel(radial, 12)

    plane, box = kernels.StationaryPositionKernel(smooth(), speed, dimensions=2), ((0, 0, 0), (1, 1, 1))
    parts = {
        "causal": wave(causal=True, dimensions=2),
        "plane": plane,
        "modal": kernels.ModalKernel(plane, box, 0.5, "rigid"),
        "refracted": kernels.RefractedKernel(wave(), layers(), ROWS[:, :3]),
        "wind": kernels.WindKernel(wave(), (0.1, 0, 0)),
        "volume": kernels.VolumePositionKernel(REGION, 0.3, layers(), base_kernel=smooth()),
    }
    return torch.nn.ModuleDict(parts).double()
