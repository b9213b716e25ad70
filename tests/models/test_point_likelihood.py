"""The point-source likelihood, and the paper's limits of it (Propositions 3.5 to 3.7)."""

import math

import pytest
import torch
from gpytorch.kernels import ScaleKernel

import gpytorch_wave as gw
from gpytorch_wave.models import point_source_likelihood
from gpytorch_wave.simulation import RadialSource, exact_solution
from tests.references import dense_log_likelihood, radial_kernel
from tests.scenes import SPEED, record

CENTER, RADIUS, TRIAL = (0.45, 0.6, 0.4), 0.08, (0.47, 0.58, 0.41)


def mollifier(center, radius=RADIUS):
    r = torch.linspace(0, radius, 20001, dtype=torch.float64)
    volume = torch.trapezoid(4 * math.pi * r**2 * (1 - (r / radius) ** 2) ** 4, r).item()
    return RadialSource("velocity", center, lambda r: (1 - (r / radius) ** 2) ** 4 / volume, radius)


def twice_negative(data, variance):
    """The paper's L_reg at TRIAL."""
    value = point_source_likelihood(data, [TRIAL], speed=SPEED, radius=RADIUS, noise=variance**0.5)
    return -2 * value.item() - len(data) * math.log(2 * math.pi)


def unexplained(data):
    """‖W‖²(1 - r²)."""
    wave = exact_solution(mollifier(TRIAL), data.inputs, SPEED)
    return (data.values.square().sum() - (wave @ data.values) ** 2 / wave.square().sum()).item()


def test_kernel_and_map_follow_the_exact_wave():
    sensors = torch.tensor([TRIAL, (0.5, 0.6, 0.4), (0.9, 0.1, 0.3)], dtype=torch.float64)
    data = record([mollifier(CENTER)], sensors, times=torch.linspace(-0.1, 0.6, 71, dtype=torch.float64))
    wave = exact_solution(mollifier(TRIAL), data.inputs, SPEED)
    kernel = gw.kernels.PointSourceKernel(TRIAL, gw.kernels.WaveSpeed(SPEED, dtype=torch.float64), radius=RADIUS)
    torch.testing.assert_close(kernel(data.inputs).to_dense(), wave.outer(wave), rtol=0, atol=1e-4 * wave.max() ** 2)
    value = point_source_likelihood(data, [TRIAL], speed=SPEED, radius=RADIUS, noise=0.5, strength=2)
    torch.testing.assert_close(value[0], dense_log_likelihood(4 * wave.outer(wave), 0.25, data.values))
    model = gw.models.ExactWaveGP(data.inputs, data.values, covar_module=ScaleKernel(kernel).double())
    assert model.wave_posterior().mean.shape == (1, 1)


def test_the_limit_of_small_noise():
    data = record([mollifier(CENTER)], 5, noise=0)
    gaps = [abs(variance * twice_negative(data, variance) - unexplained(data)) for variance in (1e-3, 1e-5, 1e-7)]
    rates = [gap / (variance * abs(math.log(variance))) for gap, variance in zip(gaps, (1e-3, 1e-5, 1e-7), strict=True)]
    assert rates == pytest.approx([len(data)] * 3, rel=0.02)


def test_the_limit_of_dense_sampling():
    fine, variance = record([mollifier(CENTER)], 5, samples=20000, noise=0), 0.01
    # The mean over time, where the paper prints the integral.
    limit = unexplained(fine) / 20000 + 5 * variance * math.log(variance)
    gaps = [
        abs(variance / n * twice_negative(record([mollifier(CENTER)], 5, n, 0), variance) - limit) for n in (400, 4000)
    ]
    assert gaps[1] < gaps[0] / 5 and gaps[1] < 1e-3 * abs(limit)


def test_a_shrinking_source_tends_to_rank_one():
    """Tested against smooth functions, the truncated kernel tends to k(x0, x0) F_t ⊗ F_t′."""
    r, gaps = torch.linspace(0.2, 0.7, 1200, dtype=torch.float64), []
    weights = 4 * math.pi * r**2 * torch.cos(r) * (r[1] - r[0])
    rows = [torch.stack([r, 0 * r, 0 * r, 0 * r + t], dim=1) for t in (0.25, 0.35)]
    expected = math.prod(t * math.cos(SPEED * t) for t in (0.25, 0.35)) * 5 / 3  # Matérn's K_v″ at zero is 5/3
    for radius in (0.16, 0.04):
        kernel = radial_kernel("velocity", (0, 0, 0), SPEED, radius, lengthscale=1.0)
        value = weights @ kernel(*rows).to_dense() @ weights / (4 * math.pi * radius**3 / 3) ** 2
        gaps.append(abs(value.item() / expected - 1))
    assert gaps[1] < gaps[0] / 5 and gaps[1] < 0.01
