import math

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from scipy.integrate import quad

from gpytorch_wave import kernels
from gpytorch_wave.kernels._parameters import log_positive
from tests.kernels.catalogue import assert_near, base
from tests.references import random_inputs

POSITION, VELOCITY = kernels.StationaryPositionKernel, kernels.StationaryVelocityKernel
CASES = [(POSITION, nu) for nu in (None, 1.5, 2.5)] + [(VELOCITY, nu) for nu in (None, 0.5, 1.5, 2.5)]
each_case = pytest.mark.parametrize(("cls", "nu"), CASES)


def build(cls, nu, lengthscale=1.0, speed=1.0):
    options = {"lengthscale_constraint": log_positive()}
    prior = (MaternKernel(nu, **options) if nu else RBFKernel(**options)).double()
    prior.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return cls(prior, speed=speed)


def pair(h, t1, t2):
    return (torch.tensor([row], dtype=torch.float64) for row in ([0, 0, 0, t1], [0.6 * h, 0.8 * h, 0, t2]))


def spectral_integral(cls, nu, h, t1, t2):
    """Each plane wave of the initial condition oscillates as cos(kt) or sin(kt) / k."""
    edges = np.concatenate([np.arange(0, 300, 0.5), np.geomspace(300, 1e13, 600)])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    width = np.diff(edges)[:, None]
    k = edges[:-1, None] + width * (nodes + 1) / 2
    density = weights * width * k**2 * ((2 * nu + k**2) ** -(nu + 1.5) if nu else np.exp(-(k**2) / 2))
    times = np.cos(k * t1) * np.cos(k * t2) if cls is POSITION else np.sin(k * t1) * np.sin(k * t2) / k**2
    return (density * np.sinc(k * h / math.pi) * times).sum() / density.sum()


@each_case
def test_matches_the_spectral_integral_at_every_scale(cls, nu):
    kernel, sizes = build(cls, nu), [1e-10, 1e-4, 4e-3, 0.3, 1.7]
    for h in [0, *sizes]:
        for k, t1 in enumerate(sizes):
            for t2 in (-size for size in sizes[k:]):
                unit = 1 if cls is POSITION else abs(t1 * t2)
                tolerance = 2e-5 if nu == 0.5 else 2e-8  # the reference converges slowly for the roughest base
                expected = pytest.approx(spectral_integral(cls, nu, h, t1, t2) / unit, abs=tolerance)
                assert kernel(*pair(h, t1, t2)).to_dense().item() / unit == expected, (h, t1, t2)


@pytest.mark.parametrize("t", [1e-7, 1e-3, 0.4, 30.0])
def test_the_roughest_variance_matches_the_papers_density(t):
    expected = quad(lambda s: s * math.exp(-s) / 2, 0, 2 * t, epsabs=0)[0]
    assert build(VELOCITY, 0.5)(*pair(0, t, t)).to_dense().item() == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("nu", [None, 1.5, 2.5])
def test_time_zero_gives_the_initial_conditions(nu):
    prior, x = (base(0.3, nu) + ScaleKernel(base(0.8, None))).double(), random_inputs(10)
    expected = prior(x[:, :3]).to_dense()
    x[:, 3] = 0
    assert_near(POSITION(prior, speed=0.5)(x).to_dense(), expected, 1e-10)
    assert (VELOCITY(prior, speed=0.5)(x).to_dense() == 0).all()
    x[:, 3] = 1e-9
    assert_near(VELOCITY(prior, speed=0.5)(x).to_dense() / 1e-18, expected, 1e-10)


@each_case
@pytest.mark.parametrize("h", [0, 1e-9, 1.9e-4, 2.1e-4, 4.9e-3, 5.1e-3, 0.7])
def test_gradients_where_the_formulas_change(cls, nu, h):
    kernel = build(cls, nu)
    x = torch.cat([one for times in ((0, 0), (0.7, 0.7), (1e-9, 1.2), (-3e-3, 6e-3)) for one in pair(h, *times)])
    arguments = (x[::2].requires_grad_(), *kernel.parameters())
    assert torch.autograd.gradcheck(
        lambda rows, *_: kernel(rows, x[1::2]).to_dense(), arguments, eps=1e-5, atol=3e-5, rtol=1e-4
    )


@each_case
def test_autograd_finds_the_wave_equation(cls, nu):
    kernel, (x, other) = build(cls, nu, 0.4, 0.5), pair(0.3, 0.5, 0.5)
    curvature = torch.autograd.functional.hessian(lambda z: kernel(z[None], other).to_dense().sum(), x[0]).diagonal()
    assert_near(curvature[:3].sum(), curvature[3] / 0.25, 1e-9)


@each_case
@pytest.mark.parametrize(("metre", "second"), [(1e-6, 1e-9), (1e5, 1e2)])
def test_units_do_not_matter(cls, nu, metre, second):
    x = random_inputs(15)
    x[:5, :3] = x[0, :3].clone()
    scaled = build(cls, nu, 0.3 * metre, 0.5 * metre / second)(x * x.new_tensor([metre] * 3 + [second])).to_dense()
    assert_near(scaled / (1 if cls is POSITION else second**2), build(cls, nu, 0.3, 0.5)(x).to_dense(), 1e-9)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (ScaleKernel(MaternKernel(0.5)), "too rough"),
        (RBFKernel(ard_num_dims=3), "isotropic"),
        (RBFKernel(active_dims=[0, 1]), "isotropic"),
        (gpytorch.kernels.RQKernel(), "RQKernel is unsupported"),
        (RBFKernel() * RBFKernel(), "ProductKernel is unsupported"),
        (gpytorch.kernels.RBFKernelGrad(), "unsupported"),
    ],
)
def test_bad_bases_name_their_cause(prior, message):
    with pytest.raises(ValueError, match=message):
        POSITION(prior)
