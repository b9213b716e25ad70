"""Small models of every class, for the tests that hold for all of them."""

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import LinearMean

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.kernels import quadrature
from gpytorch_wave.models.exact import gaussian_likelihood
from gpytorch_wave.operators import features, matrix_free, statistics
from tests.references import StockGP, radial_kernel
from tests.scenes import BUMP, SHELL, SPEED, record

DATA = record([BUMP, SHELL], 6, samples=30)
POINTS = record([BUMP], 3, samples=14, seed=1).inputs
MODELS = ["stock", "exact", "streaming", "profile svgp", "inducing svgp"]


def pair(speed=SPEED, grid_size=10, **options):
    """Two scaled O(n) kernels with one speed, in GPyTorch's own sum."""
    speed = speed if isinstance(speed, kernels.WaveSpeed) else kernels.WaveSpeed(speed, dtype=torch.float64)
    radials = (radial_kernel(source.kind, source.center, speed, **options) for source in (BUMP, SHELL))
    first, second = (ScaleKernel(kernels.ProfileInterpolationKernel(one, grid_size)).double() for one in radials)
    return first + second


class WaveNormalGP(StockGP):
    def forward(self, x):
        return gw.models.WaveNormal(self.mean_module(x), self.covar_module(x))


def build(name, kernel=None, data=DATA, **options):
    kernel, likelihood = kernel or pair(), gaussian_likelihood(torch.tensor(0.05, dtype=torch.float64))
    if name == "stock":
        return WaveNormalGP(data.inputs, data.values, likelihood, kernel)
    if name == "exact":
        return gw.models.ExactWaveGP(data.inputs, data.values, likelihood, kernel, **options)
    if name == "streaming":
        return gw.models.StreamingWaveGP(kernel, 0.05, **options)
    if name == "profile svgp":
        return gw.models.ProfileSVGP(kernel, likelihood, **options)
    return gw.models.InducingPointSVGP(kernel, likelihood, data.inputs, **options)


def as_subclass(model, forward):
    model.__class__ = type("Subclass", (type(model),), {"forward": forward})
    return model


def with_a_mean(model):
    """Its `forward` adds a learned plane to the kernel, and reads the rows in another unit."""

    def forward(self, x):
        return gw.models.WaveNormal(self.plane(x), self.covar_module(x * self.unit))

    torch.manual_seed(0)
    model.plane = LinearMean(4).double()
    model.unit = torch.nn.Parameter(torch.tensor(1.05, dtype=torch.float64))
    return as_subclass(model, forward)


def informed(model, data=DATA):
    """`model` in evaluation mode, once it has seen the rows."""
    if isinstance(model, gw.models.StreamingWaveGP):
        return model.condition(data)
    if hasattr(model, "variational_strategy"):
        gw.train_adam(model, data=data, steps=1, natural_lr=1.0, lr=1e-9)
    return model.eval()


@torch.no_grad()
def moments(model, points=POINTS):
    posterior = model(points)
    return posterior.mean, posterior.variance


def use_chunks(monkeypatch, rows):
    """Make every pass take this many rows at once."""
    for module in (features, statistics, matrix_free, quadrature):
        monkeypatch.setattr(module, "chunk_rows", lambda *_: rows)
