"""The diffuse-field kernel, and its solver for one time grid."""

import math

import gpytorch
import pytest
import torch

from gpytorch_wave import SensorData, kernels
from gpytorch_wave.operators.traces import NoisyTraceOperator
from tests.kernels.catalogue import KERNELS, assert_near
from tests.references import StockGP, dense_log_likelihood, random_inputs

ROWS = SensorData.from_traces(random_inputs(7)[:, :3], torch.arange(121).double() / 20, torch.zeros(7, 121)).inputs


def diffuse(**options):
    return kernels.DiffuseFieldKernel([1.0, 4.0], 0.8, bandwidths=[0.7, 1.2], variances=[2, 1], **options).double()


def test_it_is_the_integral_of_its_spectrum_times_the_coherence():
    kernel, x = diffuse(), random_inputs(9)
    x[1, :3], x[2, :3] = x[0, :3], x[0, :3] + 1e-5
    f = torch.linspace(0, 16, 4001).double()[:, None]
    lobes = [(-(((f - side * kernel.frequencies) / kernel.bandwidths) ** 2) / 2).exp() for side in (1, -1)]
    spectrum = f * (lobes[0] - lobes[1]) @ (kernel.variances / kernel.frequencies / kernel.bandwidths)
    ranges, lags, f = (x[:, None, :3] - x[:, :3]).norm(dim=2), x[:, None, 3] - x[:, 3], f[:, 0]
    terms = torch.sinc(2 * f * ranges[..., None] / kernel.speed) * (2 * math.pi * f * lags[..., None]).cos()
    assert_near(kernel(x).to_dense(), torch.trapezoid(terms * spectrum, f) / math.sqrt(2 * math.pi), 1e-8)


def test_with_decay_it_solves_the_damped_equation():
    kernel, x, steps = diffuse(decay=0.6), random_inputs(6), 1e-4 * torch.eye(4).double()
    rows = [[kernel(x + side * step, x + 0.1).to_dense() for side in (-1, 0, 1)] for step in steps]
    *space, time = ((early - 2 * now + late) / 1e-8 for early, now, late in rows)
    damped = time + 0.6 * (rows[3][2] - rows[3][0]) / 1e-4 + 0.36 * rows[3][1]
    assert_near(damped, kernel.speed**2 * sum(space), 1e-4)


@pytest.mark.parametrize("decay", [None, 0.4])
def test_the_grid_solver_matches_the_dense_one(decay):
    torch.manual_seed(0)
    kernel, noise = gpytorch.kernels.ScaleKernel(diffuse(decay=decay)).double(), torch.tensor([0.02]).double()
    matrix = kernel.outputscale * kernel.base_kernel._covariance(ROWS, ROWS, False)
    y = torch.linalg.cholesky(matrix.detach() + noise * torch.eye(len(ROWS))) @ torch.randn(len(ROWS)).double()
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double().initialize(noise=noise)
    model, settings = StockGP(ROWS, y, likelihood, kernel).double(), gpytorch.settings
    with (
        settings.fast_computations(True, True, True),
        settings.max_cholesky_size(800),
        settings.num_trace_samples(40),
        settings.cg_tolerance(1e-6),
        settings.eval_cg_tolerance(1e-6),
        settings.max_cg_iterations(90),
    ):
        normal = likelihood(model(ROWS))
        assert isinstance(normal.lazy_covariance_matrix.evaluate_kernel(), NoisyTraceOperator)
        assert_near(normal.lazy_covariance_matrix.to_dense(), matrix + noise * torch.eye(len(ROWS)), 1e-12)
        fast, exact = normal.log_prob(y), dense_log_likelihood(matrix, noise, y)
        assert fast.item() == pytest.approx(exact.item(), abs=6)
        slopes = (torch.autograd.grad(one, kernel.base_kernel.raw_variances)[0] for one in (fast, exact))
        torch.testing.assert_close(*slopes, rtol=0, atol=3)
        x = random_inputs(5, 1)
        cross = kernel(x, ROWS).to_dense()
        solved = torch.linalg.solve(matrix + noise * torch.eye(len(ROWS)), cross.T)
        posterior = model.eval()(x)
        assert_near(posterior.mean, y @ solved, 1e-3)
        assert_near(posterior.variance, kernel(x, diag=True) - (cross * solved.T).sum(1), 1e-3)


def test_it_adds_to_other_kernels_with_one_speed():
    field, source = kernels.DiffuseFieldKernel([1.0], 0.5), KERNELS["interpolated pulse"]()
    total = (field + source).double()
    assert sum("raw_speed" in name for name, _ in total.named_parameters()) == 1
    assert_near(total(ROWS) @ ROWS, field._covariance(ROWS, ROWS, False) @ ROWS + source(ROWS) @ ROWS, 1e-10)
