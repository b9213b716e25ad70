import gpytorch
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.kernels import PointSourceKernel, VolumePositionKernel, VolumeVelocityKernel, WaveSpeed
from gpytorch_wave.models import ExactWaveGP
from gpytorch_wave.operators.blobs.basis import BlobBasis, blob_geometry
from gpytorch_wave.operators.blobs.traces import BlobTraces
from gpytorch_wave.operators.feature_operator import FeatureOperator
from gpytorch_wave.simulation import RadialSource, exact_solution

KERNELS = {"position": VolumePositionKernel, "velocity": VolumeVelocityKernel}
CUBE = ((0, 0, 0), (1, 1, 1))


def uniform(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def speed(value=1.3):
    return WaveSpeed(value, dtype=torch.float64)


def exact_waves(kind, centers, width, x):
    blobs = [RadialSource(kind, c, lambda r: torch.exp(-((r / width) ** 2) / 2), 9 * width) for c in centers]
    return torch.stack([exact_solution(blob, x, 1.3) for blob in blobs], dim=1)


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("correlated", [False, True])
def test_covariance_is_that_of_exact_waves(kind, correlated):
    centers, variance, x = uniform(5, 3), 0.5 + uniform(5), uniform(40, 4, seed=1) - torch.tensor([0, 0, 0, 0.3])
    x[0, :3], x[1, 3] = centers[0], 0
    base = gpytorch.kernels.RBFKernel().double() if correlated else None
    kernel = KERNELS[kind].from_blobs(centers, 0.15, speed(), variance=variance, ard=True, base_kernel=base)
    waves = exact_waves(kind, centers, 0.15, x) * variance.sqrt()
    expected = waves @ (base(centers).to_dense() if correlated else torch.eye(5).double()) @ waves.T
    torch.testing.assert_close(kernel(x).to_dense(), expected, atol=1e-7, rtol=0)
    torch.testing.assert_close(kernel(x, diag=True), expected.diagonal(), atol=1e-7, rtol=0)


@pytest.mark.parametrize("kind", KERNELS)
def test_rate_and_gradients_hold_at_a_centre_and_at_the_start(kind):
    geometry = blob_geometry(uniform(1, 3), torch.tensor(0.2).double(), torch.tensor(1.3).double())
    x, root, basis = uniform(8, 4, seed=1), uniform(1, 1), BlobBasis(kind)
    x[:2, :3], x[1:3, 3] = geometry[0, :3], 0
    x.requires_grad_()
    slope = torch.autograd.grad(basis.features(x, geometry, root, False).sum(), x)[0][:, 3]
    torch.testing.assert_close(basis.features(x, geometry, root, True)[:, 0], slope)
    assert torch.autograd.gradcheck(lambda x, g: basis.features(x, g, root, False), (x, geometry.requires_grad_()))


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("rate", [False, True])
@pytest.mark.parametrize("duration", [0, 1])
def test_skipping_far_blobs_changes_nothing(kind, rate, duration):
    geometry = blob_geometry(uniform(400, 3), 0.02 + 0.03 * uniform(400), torch.tensor(1.3).double())
    x, root, weights = uniform(1500, 4, seed=1), uniform(400, 1), uniform(400, 2, seed=2)
    x[:, 3] = duration * (x[:, 3] - 0.3)
    dense = BlobBasis(kind).features(x, geometry, root, rate) @ weights
    torch.testing.assert_close(BlobBasis(kind).combine(x, geometry, root, weights, rate), dense, atol=1e-6, rtol=0)


def test_a_sum_with_a_radial_kernel_stays_exact_and_fast():
    shared, x, y = speed(), uniform(60, 4), uniform(60, seed=1)
    kernel = VolumePositionKernel(CUBE, 0.5, shared, ard=True) + PointSourceKernel((0.5, 0.5, 0.5), shared, radius=0.3)
    assert isinstance(kernel(x).evaluate_kernel(), FeatureOperator)
    model = ExactWaveGP(x, y, covar_module=kernel).double()
    covariance = kernel(x).to_dense()
    expected = covariance @ torch.linalg.solve(covariance + model.likelihood.noise * torch.eye(60), y)
    torch.testing.assert_close(model.wave_posterior().predict(x).mean, expected.detach())
    assert isinstance(kernel.kernels[0], gw.kernels.VolumePositionKernel) and kernel.kernels[0].variance.shape == (27,)


def test_each_member_of_a_batch_is_its_own_kernel():
    x, batch = uniform(9, 4), VolumeVelocityKernel(CUBE, 0.5, speed([1.0, 2.0]), variance=[[1.0], [3.0]])
    expected = VolumeVelocityKernel(CUBE, 0.5, speed(2.0), variance=3.0)(x).to_dense()
    torch.testing.assert_close(batch(x).to_dense()[1], expected)
    torch.testing.assert_close(batch[1](x).to_dense(), expected)


@pytest.mark.parametrize(
    ("region", "spacing", "message"), [(CUBE, 0, "positive"), (CUBE, 1e-4, "units"), (CUBE[::-1], 0.5, "empty")]
)
def test_bad_lattices_are_refused(region, spacing, message):
    with pytest.raises(ValueError, match=message):
        VolumePositionKernel(region, spacing)


def test_matrix_free_products_match_exact_waves_and_each_other():
    centers, sensors, times = uniform(30, 3), 3 * uniform(6, 3, seed=1) - 1, torch.linspace(0, 2, 110).double()
    sensors[0] = centers[0]
    x = gw.SensorData.from_traces(sensors, times, torch.zeros(6, 110)).inputs
    operator, heights, traces = BlobTraces(centers, 0.06, sensors), uniform(30, 2) - 0.5, uniform(110, 6, 2).float()
    table = operator.table(1.3 * times)
    found = operator.forward(table, heights.float())
    expected = (exact_waves("position", centers, 0.06, x) @ heights).view(6, 110, 2).transpose(0, 1)
    assert ((found - expected).norm(dim=0) < 0.005 * expected.norm(dim=0)).all()
    assert (operator.adjoint(table, traces) * heights).sum() == pytest.approx(float((found * traces).sum()), rel=1e-4)


def test_a_lattice_in_map_coordinates_keeps_its_places():
    origin, x = torch.tensor([4e5, 5e6, 0, 0], dtype=torch.float64), uniform(20, 4)
    near, far = (VolumePositionKernel(torch.tensor(CUBE) + at[:3], 0.3, 1.3) for at in (0 * origin, origin))
    torch.testing.assert_close(far(x + origin).to_dense(), near(x).to_dense(), atol=1e-6, rtol=0)
