"""Formulas written out independently of the package, and small builders, for tests and benchmarks."""

import math

import gpytorch
import torch

from gpytorch_wave import kernels


def matern52(a, b, lengthscale, variance):
    h = (a[:, None] - b).abs() * (math.sqrt(5) / lengthscale)
    return variance * (1 + h + h * h / 3) * torch.exp(-h)


def smooth_step(fraction, plateau=0.8):
    q = ((fraction - plateau) / (1 - plateau)).clamp(0, 1)
    return 1 - (6 * q**5 - 15 * q**4 + 10 * q**3)


def printed_kernel(kind, x, center, speed, radius, lengthscale, variance):
    """The paper's truncated radial kernels (Proposition 3.4), term by term."""
    r, t = (x[:, :3] - center).norm(dim=1), x[:, 3]
    sides = []
    for sign in (1, -1):
        s = r + sign * speed * t.abs()
        if kind == "position":
            sides.append((s**2, s * smooth_step(s.abs() / radius) / (2 * r)))
        else:
            sides.append((torch.minimum(s**2, torch.as_tensor(radius) ** 2), sign * t.sign() / (4 * speed * r)))
    return sum(u[:, None] * v * matern52(a, b, lengthscale, variance) for a, u in sides for b, v in sides)


def dense_log_likelihood(covariance, noise, y):
    factor = torch.linalg.cholesky(covariance + torch.diag(noise * torch.ones_like(y)))
    whitened = torch.linalg.solve_triangular(factor, y[:, None], upper=False)
    return -whitened.square().sum() / 2 - factor.diagonal().log().sum() - len(y) * math.log(2 * math.pi) / 2


def matern_base(lengthscale, variance=1.0):
    base = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5)).double()
    base.base_kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    base.outputscale = torch.tensor(variance, dtype=torch.float64)
    return base


def radial_kernel(kind, center=(0.4, 0.5, 0.6), speed=0.5, radius=0.3, lengthscale=0.05, variance=1.0, **kwargs):
    cls = getattr(kernels, f"Radial{kind.title()}Kernel")
    return cls(matern_base(lengthscale, variance), center=center, speed=speed, radius=radius, **kwargs)


def random_inputs(count, seed=0):
    """Rows in the unit cube, with times of both signs."""
    x = torch.rand(count, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    x[:, 3] = 2 * x[:, 3] - 0.5
    return x


class StockGP(gpytorch.models.ExactGP):
    """The model of GPyTorch's first tutorial."""

    def __init__(self, x, y, likelihood, kernel, mean=None):
        super().__init__(x, y, likelihood)
        self.mean_module, self.covar_module = mean or gpytorch.means.ZeroMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))
