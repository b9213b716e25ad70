"""Kernels between walls."""

import math

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_wave as gw
from gpytorch_wave import Wall, kernels
from gpytorch_wave.operators.feature_operator import FeatureOperator
from gpytorch_wave.simulation import RadialSource, bump
from tests.kernels.catalogue import KERNELS, assert_near
from tests.references import dense_log_likelihood, radial_kernel, random_inputs

CUBE = (0, 0, 0), (1, 1, 1)
LATER = torch.tensor([1, 1, 1, 3.0])


def splines(kind="position", **options):
    return kernels.ProfileInterpolationKernel(radial_kernel(kind, **options), 24)


def dense(kernel, *inputs):
    return kernel.double()(*inputs).to_dense().detach()


SOURCES = {
    "splines": (splines, slice(None)),
    "a scaled sum": (lambda: ScaleKernel(splines("pulse")) + splines("velocity", center=(0.7, 0.3, 0.4)), slice(None)),
    "blobs": (lambda: kernels.VolumePositionKernel(((0.3,) * 3, (0.6,) * 3), 0.15, 0.5), slice(None)),
    "closed form": (lambda: radial_kernel("position"), slice(0, 3, 2)),
    "no radius": (lambda: splines(radius=None, lengthscale=2.0), slice(0, None, 2)),
    "stationary": (KERNELS["stationary position"], slice(0, 3, 2)),
}


@pytest.mark.parametrize("name", SOURCES)
def test_rigid_and_soft_walls_meet_their_conditions(name):
    build, chosen = SOURCES[name]
    walls = Wall.box(*CUBE, [1, -1, -1, 1, 1, 1])[chosen]
    kernel, other = kernels.MirroredKernel(build(), walls), random_inputs(12, 1) * LATER
    for wall in walls:
        normal, x = torch.tensor([*wall.normal, 0]).double(), random_inputs(12) * LATER
        x = x - (x[:, :3] - x.new_tensor(wall.point)) @ normal[:3, None] * normal
        inner, on, outer = dense(kernel, torch.cat([x + 0.05 * normal, x, x - 0.05 * normal]), other).chunk(3)
        assert_near(wall.reflection * outer, inner, 1e-7)
        assert wall.reflection == 1 or on.abs().max() < 1e-7 * inner.abs().max()


def test_a_wedge_is_rigid_in_its_exact_derivatives():
    normal = (math.sin(math.pi / 3), -math.cos(math.pi / 3), 0)
    walls = [Wall((0, 0, 0), (0, 1, 0), 1), Wall((0, 0, 0), normal, 1)]
    kernel = kernels.DerivativeKernel(kernels.MirroredKernel(splines(center=(0.6, 0.3, 0.5)), walls))
    x = random_inputs(20) * LATER
    x[:, 1] = x[:, 0] * math.sqrt(3)
    across, along = (dense(kernel, kernel.rows(x, gradient=way)) for way in (normal, (0, 0, 1)))
    assert across.abs().max() < 1e-12 * along.abs().max()


def test_it_agrees_with_the_simulators_rigid_walls():
    source, times = RadialSource("position", (0.4, 0.55, 0.6), bump(0.35, 1.0), 0.35), torch.linspace(0, 1.4, 30)
    sensors = 0.1 + 0.8 * random_inputs(8)[:, :3]
    data = gw.simulate(source, speed=1.0, sensors=sensors, times=times, spacing=1 / 56, walls="rigid")
    early, inputs, values = data.inputs[:, 3] < 0.5, data.inputs.double(), data.values.double()
    free = splines(center=source.center, speed=1.0, radius=0.38, lengthscale=0.2)
    errors = []
    for kernel in (kernels.MirroredKernel(free, Wall.box(*CUBE, 1)), free):
        model = gw.models.StreamingWaveGP(kernel.double(), 0.003)
        model.condition(gw.SensorData(inputs[early], values[early]))
        errors.append((model.eval()(inputs[~early]).mean - values[~early]).norm() / values[~early].norm())
    assert errors[0] < 0.05 and errors[1] > 0.9


def test_the_likelihood_stays_on_the_fast_path_and_learns_the_factor():
    x, floor = random_inputs(1500) * LATER, ((0, 0, 0), (0, 0, 1))
    root = (
        kernels.MirroredKernel(splines(), [Wall(*floor, -0.4)]).double()(x).evaluate_kernel().root_decomposition().root
    )
    generator = torch.Generator().manual_seed(0)
    y = root.to_dense().detach() @ torch.randn(root.shape[1], generator=generator).double()
    y = y + 0.01 * torch.randn(len(x), generator=generator)
    kernel = kernels.MirroredKernel(splines().requires_grad_(False), [Wall(*floor)]).double()
    assert isinstance(kernel(x).evaluate_kernel(), FeatureOperator) and kernel(x).evaluate_kernel().maps[0].rank == 25
    model = gw.models.ExactWaveGP(x, y, covar_module=kernel)
    gw.train_lbfgs(model, steps=15)
    assert kernel.reflection.item() == pytest.approx(-0.4, abs=0.02)
    fast = model.train().likelihood(model(x)).log_prob(y)
    torch.testing.assert_close(fast, dense_log_likelihood(dense(kernel, x), model.likelihood.noise, y))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Wall((0, 0, 0), (0, 0, 0)), "normal is zero"),
        (lambda: Wall((0, 0), (0, 0, 1)), "point must be x, y, z"),
        (lambda: Wall((0, 0, math.nan), (0, 0, 1)), "NaN"),
        (lambda: Wall((0, 0, 0), (0, 0, 1), 1.2), "from -1 to 1"),
        (lambda: Wall.box((0, 0, 0), (1, 0, 1)), "is empty"),
        (lambda: Wall.box(*CUBE, [1, 1]), "one reflection factor, or six"),
        (lambda: kernels.MirroredKernel(splines(), [Wall((0, 0, 0), (0, 0, 1)), Wall((0, 0, 0), (1, 0, 1))]), "135°"),
        (lambda: kernels.MirroredKernel(splines(center=(2, 0.5, 0.5)), Wall.box(*CUBE)), "outside the walls"),
        (lambda: kernels.MirroredKernel(RBFKernel(), Wall.box(*CUBE)), "wraps wave kernels"),
        (lambda: kernels.MirroredKernel(splines(), CUBE), "list of one or more"),
        (lambda: dense(kernels.MirroredKernel(splines(radius=None), Wall.box(*CUBE)), random_inputs(3)), "an order"),
    ],
)
def test_bad_walls_are_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
