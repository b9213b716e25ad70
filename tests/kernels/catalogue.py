"""Every kernel, built the same way, for the tests that hold for all of them."""

from functools import partial

import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from gpytorch_wave import SpeedMap, Wall, kernels

PLACE = {"center": (0.4, 0.5, 0.6), "radius": 0.6}
BOX = ((-1, -1, -1), (2, 2, 2))
WALLS = [Wall((0, 0, 0), (0, 0, 1), 0.8), Wall((0, 0, 1), (0, 0, -1), -1), Wall((0, 0, 0), (1, 0, 0))]


def base(lengthscale, nu=2.5, **kwargs):
    kernel = MaternKernel(nu, **kwargs) if nu else RBFKernel(**kwargs)
    return ScaleKernel(kernel.initialize(lengthscale=lengthscale), **kwargs)


def _builder(cls, lengthscale, nu=2.5, **fixed):
    def build(**kwargs):
        prior = [base(lengthscale, nu, batch_shape=kwargs.get("batch_shape", torch.Size()))] if lengthscale else []
        return cls(*prior, **{"speed": 0.5, **fixed, **kwargs})

    return build


def _wrapped(wrapper, name, **options):
    return lambda **kwargs: wrapper(KERNELS[name](**kwargs), **options)


KERNELS = {
    "position": _builder(kernels.RadialPositionKernel, 0.3, **PLACE),
    "position in r": _builder(kernels.RadialPositionKernel, 0.4, coordinate="r", **PLACE),
    "velocity": _builder(kernels.RadialVelocityKernel, 0.3, **PLACE),
    "velocity in r": _builder(kernels.RadialVelocityKernel, 0.8, coordinate="r", plateau=0.5, **PLACE),
    "pulse": _builder(kernels.RadialPulseKernel, 0.4, **PLACE),
    "point": _builder(kernels.PointSourceKernel, None, **PLACE),
    "stationary position": _builder(kernels.StationaryPositionKernel, 0.4),
    "stationary velocity": _builder(kernels.StationaryVelocityKernel, 0.4, nu=1.5),
    "stationary position in a plane": _builder(kernels.StationaryPositionKernel, 0.4, nu=None, dimensions=2),
    "stationary velocity in a plane": _builder(kernels.StationaryVelocityKernel, 0.7, nu=None, dimensions=2),
    "modal": _wrapped(kernels.ModalKernel, "stationary position", box=BOX, duration=4, tolerance=0.5),
    "modal between walls": _wrapped(
        kernels.ModalKernel, "stationary velocity in a plane", box=BOX, duration=4, walls="free"
    ),
    "quadrature position": _builder(kernels.QuadraturePositionKernel, 2.0, nu=None, order=3),
    "quadrature velocity": _builder(kernels.QuadratureVelocityKernel, 2.0, nu=None, order=3),
    "interpolated position": _wrapped(kernels.ProfileInterpolationKernel, "position", grid_size=24),
    "interpolated velocity": _wrapped(kernels.ProfileInterpolationKernel, "velocity", grid_size=24),
    "interpolated pulse": _wrapped(kernels.ProfileInterpolationKernel, "pulse", grid_size=24),
    "derivative": _wrapped(kernels.DerivativeKernel, "interpolated position"),
    "response": _wrapped(kernels.ResponseKernel, "interpolated pulse", lags=(0, 0.1), taps=(1, -0.5)),
    "diffuse": _builder(partial(kernels.DiffuseFieldKernel, (0.5, 1.2)), None),
    "mirrored splines": _wrapped(kernels.MirroredKernel, "interpolated pulse", walls=WALLS),
    "mirrored dense": _wrapped(kernels.MirroredKernel, "position", walls=WALLS[::2]),
    "matrix-free position": _wrapped(kernels.MatrixFreeKernel, "position"),
    "matrix-free stationary": _wrapped(kernels.MatrixFreeKernel, "stationary velocity"),
}

REGION = ((0.4, 0.15, 0.3), (0.8, 0.55, 0.7))
VOLUMES = {
    "volume position": lambda: kernels.VolumePositionKernel(REGION, 0.4, 1.5, base_kernel=RBFKernel()),
    "volume velocity": lambda: kernels.VolumeVelocityKernel(REGION, 0.4, 1.5, ard=True),
    "volume in 2D": lambda: kernels.VolumePositionKernel(REGION, 0.4, 1.5, dimensions=2),
    "point in 2D, through a response": lambda: kernels.ResponseKernel(
        kernels.PointSourceKernel(speed=1.5, radius=0.6, dimensions=2), torch.arange(9) / 50, torch.arange(9).cos()
    ),
}

SENSORS = torch.rand(3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
LAYERS = SpeedMap([[[0.4, 0.6]]], BOX)
PATH = (-1.0, 0.0, 1.0, 2.0), ((0, 0, 0), (0.1, 0.05, 0), (0.15, 0.2, 0), (0.1, 0.3, 0.1))
ERRORS = {"gains": (1.0, -0.8, 1.3), "timing_error": 0.3, "position_error": 0.2}
# These know the sensors, or are no waves everywhere, so most of the contract does not apply to them.
RECORDING_KERNELS = {
    "signal": _builder(kernels.SignalKernel, 0.4, center=PLACE["center"]),
    "hum": lambda **kwargs: kernels.HumKernel(SENSORS, (0.7, 2.1), **kwargs),
    "background": lambda **kwargs: kernels.BackgroundKernel(
        base(0.3, batch_shape=kwargs.get("batch_shape", torch.Size())), **kwargs
    ),
    "reverberation": _builder(kernels.ReverberationKernel, 0.3, center=PLACE["center"], speed=3.0, gap=0.1, decay=0.5),
    "refracted": _wrapped(kernels.RefractedKernel, "pulse", speed=LAYERS, sensors=SENSORS),
    "fast refracted": _wrapped(kernels.RefractedKernel, "interpolated pulse", speed=LAYERS, sensors=SENSORS),
    "moving signal": _builder(kernels.SignalKernel, 0.4, center=PLACE["center"], speed=2.0, path=PATH),
    "in a wind": _wrapped(kernels.WindKernel, "interpolated pulse", wind=(0.05, -0.08, 0.02)),
    "sensor errors": lambda **kwargs: kernels.SensorErrorKernel(KERNELS["pulse"](), SENSORS, **ERRORS, **kwargs),
    "fast sensor errors": lambda **kwargs: kernels.SensorErrorKernel(
        KERNELS["interpolated pulse"](), SENSORS, **ERRORS, **kwargs
    ),
}


def sensor_rows(samples=5):
    """A trace for each of `SENSORS`, and a last row that is at none of them."""
    times = torch.linspace(0.1, 1.3, samples, dtype=torch.float64).repeat(len(SENSORS))
    return torch.vstack(
        [torch.column_stack([SENSORS.repeat_interleave(samples, 0), times]), SENSORS.new_tensor([0.2, 0.3, 0.4, 0.5])]
    )


def perturbed(kernel, seed=0):
    """`kernel` in float64, with each parameter, and so each member of a batch, moved a little."""
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in kernel.double().parameters():
            parameter += 0.05 * torch.randn(parameter.shape, generator=generator, dtype=torch.float64)
    return kernel


def assert_near(actual, expected, tolerance):
    """Equal to within `tolerance` times the largest entry, which must not be zero."""
    largest = expected.abs().max().item()
    assert largest > 0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * largest)
