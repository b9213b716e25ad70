"""The modes against the closed forms, and those in a plane against Hankel's transform."""

import itertools
import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy.special import j0

import gpytorch_wave as gw
from gpytorch_wave import kernels, models
from tests.kernels.catalogue import assert_near, base

BOX = ((0, 0, 0), (1, 1, 1))
KINDS = {"position": kernels.StationaryPositionKernel, "velocity": kernels.StationaryVelocityKernel}


def rows(count, seed=0, duration=0.6):
    x = torch.rand(count, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    x[:2] = torch.tensor([[0.0], [1.0]])
    x[:, 3] *= duration
    return x


def stationary(kind, lengthscale=0.3, nu=None, dimensions=3):
    return KINDS[kind](base(lengthscale, nu), speed=0.8, dimensions=dimensions).double()


@pytest.mark.parametrize(("kind", "nu"), [("position", None), ("position", 2.5), ("velocity", 1.5)])
def test_the_closed_forms_in_a_plane_match_the_integral_over_wavenumbers(kind, nu):
    x, k = rows(8).numpy(), np.linspace(1e-6, 400, 200_001)
    scaled = 2 * (nu or 0) / 0.3**2
    density = 2 * nu * scaled**nu / (scaled + k**2) ** (nu + 1) if nu else 0.3**2 * np.exp(-((0.3 * k) ** 2) / 2)
    swings = np.cos(0.8 * k * x[:, 3:]) if kind == "position" else np.sin(0.8 * k * x[:, 3:]) / (0.8 * k)
    distances = np.linalg.norm(x[:, None, :2] - x[:, :2], axis=-1)
    expected = np.trapezoid(j0(k * distances[..., None]) * swings[:, None] * swings * density * k, k)
    actual = stationary(kind, nu=nu, dimensions=2)(torch.tensor(x)).to_dense()
    assert_near(actual, math.log(2) * torch.tensor(expected), 1e-4 if nu else 1e-6)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize(("kind", "nu"), [("position", None), ("position", 2.5), ("velocity", None), ("velocity", 1.5)])
def test_the_modes_converge_to_the_closed_form(kind, nu, dimensions):
    x, exact = rows(25), stationary(kind, 0.4, nu, dimensions)
    x[5:9, 3] *= -1
    expected = exact(x).to_dense()
    assert_near(kernels.ModalKernel(exact, BOX, 0.6)(x).to_dense(), expected, 0.006)
    tolerance = 2e-4 if nu else 1e-6
    assert_near(kernels.ModalKernel(exact, BOX, 0.6, tolerance=tolerance)(x).to_dense(), expected, 5 * tolerance)


def test_a_scaled_sum_has_one_speed_and_one_set_of_modes():
    parts = ScaleKernel(stationary("position")) + stationary("velocity", 0.5) + stationary("position", 0.6)
    kernel, x = kernels.ModalKernel(parts.double(), BOX, 0.6), rows(20)
    assert len(kernel.feature_maps()) == 1
    assert_near(kernel(x).to_dense(), parts(x).to_dense(), 0.006)


@pytest.mark.parametrize(("walls", "factor"), [("rigid", 1), ("free", -1)])
@pytest.mark.parametrize("kind", KINDS)
def test_walls_add_the_mirror_images(kind, walls, factor):
    x, exact = rows(12), stationary(kind, 0.2, dimensions=2)
    expected = 0
    for (a, sign_a), (b, sign_b) in itertools.product(itertools.product((-2, 0, 2, 4), (1, -1)), repeat=2):
        image = x * x.new_tensor([sign_a, sign_b, 1, 1]) + x.new_tensor([a, b, 0, 0])
        expected = expected + exact(x, image).to_dense() * (factor if sign_a != sign_b else 1)
    assert_near(kernels.ModalKernel(exact, ((0, 0), (1, 1)), 0.6, walls)(x).to_dense(), expected, 1e-6)


def test_the_likelihood_has_no_jump_where_modes_come_and_go():
    x = rows(60)
    kernel = kernels.ModalKernel(stationary("position", dimensions=2), BOX, 0.6, tolerance=0.01)
    model = models.ExactWaveGP(x, torch.sin(5 * x[:, 0] - 4 * x[:, 3]), covar_module=kernel)
    values, ranks = [], set()
    for speed in np.linspace(0.8, 1.1, 60):
        kernel.wave_kernel.speed = speed
        values.append(model.likelihood(model(x)).log_prob(model.train_targets).item())
        ranks.add(kernel.feature_maps()[0].rank)
    assert len(ranks) > 1 and np.abs(np.diff(values, 3)).max() < 1e-3 * np.ptp(values)


def test_derivatives_are_observed_through_the_modes():
    modal = kernels.ModalKernel(stationary("position", 0.5) + stationary("velocity", 0.5), BOX, 0.7)
    x, other = rows(6)[2:].requires_grad_(), rows(3, 1)[2:]
    (slopes,) = torch.autograd.grad(modal(x, other).to_dense().sum(), x)
    observed = kernels.DerivativeKernel.rows(x.detach(), gradient=(1, -2, 3), rate=0.5)
    actual = kernels.DerivativeKernel(modal)(observed, kernels.DerivativeKernel.rows(other)).to_dense()[:, 0]
    assert_near(actual, slopes @ x.new_tensor([1, -2, 3, 0.5]), 1e-9)


def test_one_natural_step_of_an_svgp_on_the_modes_is_the_exact_posterior():
    x = 2 + rows(80)
    data = gw.SensorData(x, torch.sin(5 * x[:, 0] - 4 * x[:, 3]))
    kernel = kernels.ModalKernel(stationary("position", dimensions=2), ((2, 2), (3, 3)), 0.6)
    exact = models.ExactWaveGP(data.inputs, data.values, covar_module=kernel, delay=2)
    svgp = models.ProfileSVGP(kernel, exact.likelihood, delay=2)
    for parameter in exact.parameters():
        parameter.requires_grad_(False)
    gw.train_adam(svgp, data=data, steps=1, natural_lr=1.0)
    assert_near(svgp(x[:9] * 0.5 + 1.1).mean, exact.eval()(x[:9] * 0.5 + 1.1).mean, 1e-6)
    rank = kernel.feature_maps()[0].rank
    kernel.wave_kernel.base_kernel.base_kernel.lengthscale = 0.02
    with pytest.warns(UserWarning, match="modes were fixed"):
        assert kernel.feature_maps()[0].rank == rank


def test_the_state_holds_the_box_the_duration_and_the_walls():
    first = kernels.ModalKernel(stationary("position", dimensions=2), BOX, 0.6, "rigid", tolerance=1e-3)
    second = kernels.ModalKernel(stationary("position"), ((0, 0, 0), (2, 2, 2)), 0.1)
    second.load_state_dict(first.state_dict())
    assert_near(second(rows(5)).to_dense(), first(rows(5)).to_dense(), 0)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((1.01, 0.5, 0.5, 0.1), r"1 row\(s\) lie outside the kernel's box.*1.01"),
        ((0.5, 0.5, 0.5, 0.7), "duration, 0.6"),
    ],
)
def test_a_row_outside_is_refused(row, message):
    x, kernel = rows(20), kernels.ModalKernel(stationary("position", 0.6), BOX, 0.6)
    outside = x.new_tensor([row])
    model = models.ExactWaveGP(x, x[:, 0], covar_module=kernel).eval()
    stream = models.StreamingWaveGP(kernel, 0.1)
    for call in (
        lambda: kernel(outside).evaluate_kernel(),
        lambda: model(outside),
        lambda: model.wave_posterior().predict(outside),
        lambda: stream.condition(gw.SensorData(outside, x[:1, 0])),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": RBFKernel()}, "got a RBFKernel"),
        ({"kernel": stationary("position") + stationary("velocity", dimensions=2)}, "same dimensions"),
        ({"kernel": stationary("position", 1e-4)}, "modes needs about .* GiB"),
        ({"walls": "soft"}, "walls must be one of"),
        ({"duration": 0}, "duration must be positive"),
        ({"tolerance": 0}, "tolerance must lie"),
        ({"box": ((0, 0, 0), (1, 1, 0)), "walls": "rigid"}, "must not be flat"),
        ({"box": ((0, 0), (1, 1))}, r"shape \(2, 3\)"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kernels.ModalKernel(**{"kernel": stationary("position"), "box": BOX, "duration": 1} | arguments).feature_maps()
