import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from scipy.integrate import lebedev_rule

from gpytorch_wave import kernels
from gpytorch_wave.kernels.profiles.base_values import profile_covariance
from gpytorch_wave.operators import SeparateSpeedsWarning
from tests.kernels.catalogue import base, perturbed
from tests.references import matern52, printed_kernel, radial_kernel, random_inputs, smooth_step

CENTER = torch.tensor([0.4, 0.5, 0.6], dtype=torch.float64)
VARIANTS = [
    ("position", {"coordinate": "r2"}),
    ("position", {"coordinate": "r", "lengthscale": 0.1}),
    ("velocity", {"coordinate": "r2"}),
    ("velocity", {"coordinate": "r", "lengthscale": 0.1}),
    ("pulse", {"lengthscale": 0.1}),
]


def awkward_inputs():
    """Rows at and near the centre, at t = 0 and at t < 0."""
    offsets = [
        [0, 0, 0, 0],
        [0, 0, 0, 0.2],
        [0, 0, 0, -0.3],
        [1e-9, 0, 0, 0.1],
        [0.1, 0, 0.05, 0],
        [0, 0.1, 0, -0.15],
    ]
    return torch.tensor(offsets, dtype=torch.float64) + torch.cat([CENTER, CENTER.new_zeros(1)])


@pytest.mark.parametrize("kind", ["position", "velocity"])
def test_matches_the_printed_formula(kind):
    x = random_inputs(200)
    expected = printed_kernel(kind, x, CENTER, 0.5, torch.tensor(0.3, dtype=torch.float64), 0.05, 2.0)
    torch.testing.assert_close(radial_kernel(kind, variance=2.0)(x).to_dense(), expected, rtol=1e-7, atol=1e-9)


def kirchhoff(initial_covariance, x, kind, speed=0.5):
    """The covariance of spherical means, and for a position source its derivative in both times."""
    directions, weights = (torch.tensor(array) for array in lebedev_rule(29))
    weights = weights / (4 * np.pi)

    def means(shift1, shift2):
        t1, t2 = x[:, 3] + shift1, x[:, 3] + shift2
        r1, r2 = ((x[:, None, :3] + speed * t[:, None, None] * directions.T - CENTER).norm(dim=-1) for t in (t1, t2))
        values = initial_covariance(r1.flatten(), r2.flatten()).view(*r1.shape, *r2.shape)
        return t1[:, None] * t2 * torch.einsum("a,iajb,b->ij", weights, values, weights)

    if kind == "velocity":
        return means(0, 0)
    return sum(a * b * means(1e-4 * a, 1e-4 * b) for a in (1, -1) for b in (1, -1)) / 4e-8


def matern_slopes(a, b, lengthscale):
    """The mixed second derivative of the Matérn 5/2 kernel."""
    h = (a[:, None] - b).abs() * 5**0.5 / lengthscale
    return 5 / (3 * lengthscale**2) * (1 + h - h * h) * torch.exp(-h)


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("radius", [None, 0.3])
@pytest.mark.parametrize(("kind", "options"), VARIANTS[:4])
def test_matches_kirchhoffs_formula(kind, options, radius, fast):
    def initial_covariance(r1, r2):
        if (kind, options["coordinate"]) == ("velocity", "r2"):
            return matern_slopes(r1**2, r2**2, 0.05)
        if options["coordinate"] == "r2":
            values = matern52(r1**2, r2**2, 0.05, 1)
        else:
            values = matern52(r1, r2, 0.1, 1) + matern52(r1, -r2, 0.1, 1)
        return values * smooth_step(r1 / radius, 0.3)[:, None] * smooth_step(r2 / radius, 0.3) if radius else values

    kernel = radial_kernel(kind, radius=radius, plateau=0.3, **options)
    kernel = kernels.ProfileInterpolationKernel(kernel, grid_size=256) if fast else kernel
    expected = kirchhoff(initial_covariance, awkward_inputs(), kind)
    actual = kernel(awkward_inputs()).to_dense()
    torch.testing.assert_close(actual, expected, rtol=0, atol=3e-4 * expected.abs().max().item())


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize(("kind", "options"), VARIANTS)
def test_solves_the_wave_equation_and_obeys_huygens(kind, options, fast):
    kernel = radial_kernel(kind, **options)
    kernel = kernels.ProfileInterpolationKernel(kernel) if fast else kernel
    x, other = random_inputs(20, seed=4), random_inputs(20, seed=5)
    outside = ((x[:, :3] - CENTER).norm(dim=1) - 0.5 * x[:, 3].abs()).abs() >= 0.3
    assert outside.any() and (kernel(x, other).to_dense()[outside] == 0).all()

    steps = 2e-5 * torch.eye(4, dtype=torch.float64)
    middle = kernel(x, other).to_dense()
    curvature = [kernel(x + step, other).to_dense() + kernel(x - step, other).to_dense() - 2 * middle for step in steps]
    assert (curvature[3] / 0.25 - sum(curvature[:3])).abs().max() < 1e-3 * curvature[3].abs().max()


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize(("kind", "options"), VARIANTS)
def test_gradients_at_the_centre_and_at_time_zero(kind, options, fast):
    kernel = radial_kernel(kind, **options)
    kernel = kernels.ProfileInterpolationKernel(kernel) if fast else kernel
    other = random_inputs(8, seed=6)
    x = awkward_inputs().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: kernel(x, other).to_dense(), x, eps=1e-6, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(("kind", "options"), VARIANTS)
def test_interpolation_follows_the_dense_kernel(kind, options):
    dense, x = radial_kernel(kind, **options), random_inputs(150)
    expected = dense(x).to_dense()
    actual = kernels.ProfileInterpolationKernel(dense)(x).to_dense()
    torch.testing.assert_close(actual, expected, rtol=0, atol=2e-4 * expected.max().item())


def test_resolution_follows_the_lengthscale():
    def cells(lengthscale):
        return kernels.ProfileInterpolationKernel(radial_kernel("pulse", lengthscale=lengthscale))(x).evaluate_kernel()

    x = random_inputs(3)
    assert cells(0.01).bases[0].cells >= 4 * cells(0.2).bases[0].cells
    with pytest.warns(UserWarning, match="do not resolve"):
        cells(1e-4)


def test_a_sum_learns_one_speed():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        total = radial_kernel("position") + ScaleKernel(radial_kernel("velocity")).double()
        total(random_inputs(5)).to_dense()
    assert sum("raw_speed" in name for name, _ in total.named_parameters()) == 1
    with pytest.warns(SeparateSpeedsWarning):
        radial_kernel("position") + radial_kernel("velocity", speed=0.6)


@pytest.mark.parametrize("wrap", [lambda kernel: kernel, kernels.ProfileInterpolationKernel])
def test_a_stock_sum_with_two_speeds_warns(wrap):
    total = ScaleKernel(wrap(radial_kernel("position"))) + ScaleKernel(wrap(radial_kernel("velocity")))
    with pytest.warns(SeparateSpeedsWarning):
        total.double()(random_inputs(5)).to_dense()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"speed": -1}, "speed must lie between"),
        ({"radius": 0}, "radius must lie between"),
        ({"center": (0, 0)}, "center must have shape"),
        ({"center": (0, float("nan"), 0)}, "NaN"),
        ({"speed_constraint": gpytorch.constraints.Interval(1, 2)}, "between 1.0 and 2.0"),
        ({"coordinate": "x"}, "coordinate"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        radial_kernel("position", **arguments)


def test_bad_inputs_name_their_cause():
    kernel = ScaleKernel(kernels.ProfileInterpolationKernel(radial_kernel("position"))).double()
    with pytest.raises(ValueError, match="columns x, y, z, t"):
        kernel(random_inputs(5)[:, :3]).to_dense()
    with pytest.raises(ValueError, match="NaN"):
        kernel(random_inputs(5) * torch.nan).to_dense()


@pytest.mark.parametrize("nu", [None, 0.5, 1.5, 2.5])
def test_the_profile_s_closed_form_is_gpytorch_s(nu):
    kernel, points = perturbed(base(0.3, nu, batch_shape=torch.Size([2]))), torch.linspace(-1, 1, 9).double()[:, None]
    values = profile_covariance(kernel, points), kernel(points).to_dense()
    torch.testing.assert_close(*values)
    torch.testing.assert_close(*(torch.autograd.grad(one.sum(), list(kernel.parameters())) for one in values))
