"""The kernels of signals, of sensors and of the background, against their formulas."""

import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.operators.feature_operator import FeatureOperator
from tests.kernels.catalogue import KERNELS, PLACE, RECORDING_KERNELS, SENSORS, assert_near, perturbed, sensor_rows
from tests.scenes import BUMP, SPEED, record

each_kernel = pytest.mark.parametrize("name", RECORDING_KERNELS)
X = sensor_rows()
SAME, LAGS = (X[:, None, :3] == X[:, :3]).all(-1), X[:, None, 3] - X[:, 3]


@each_kernel
def test_is_a_covariance_with_right_gradients(name):
    kernel = perturbed(RECORDING_KERNELS[name]())
    matrix = kernel(X).to_dense()
    assert_near(kernel(X[:4], X).to_dense(), matrix.T[:4], 1e-9)
    assert_near(kernel(X, diag=True), matrix.diagonal(), 1e-9)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-9 * matrix.max()
    assert torch.autograd.gradcheck(
        lambda *_: kernel(X) @ X[:, 3], tuple(kernel.parameters()), fast_mode=True, atol=1e-4
    )
    loaded = RECORDING_KERNELS[name]().double()
    loaded.load_state_dict(pickle.loads(pickle.dumps(kernel)).state_dict())
    assert_near(loaded(X).to_dense(), matrix, 1e-12)
    assert_near(kernel.float()(X.float()).to_dense().double(), matrix, 1e-3)
    with pytest.raises(ValueError, match="columns x, y, z, t"):
        kernel(X[:, :3]).to_dense()


@each_kernel
def test_batches(name):
    kernel = perturbed(RECORDING_KERNELS[name](batch_shape=torch.Size([2])))
    whole = kernel(X).to_dense()
    assert not torch.allclose(whole[0], whole[1])
    assert_near(kernel[1](X).to_dense(), whole[1], 1e-9)


def test_the_signal_kernel_is_a_delayed_signal_over_the_distance():
    kernel = kernels.SignalKernel(RBFKernel().initialize(lengthscale=0.5), PLACE["center"], 2.0).double()
    r = (X[:, :3] - X.new_tensor(PLACE["center"])).norm(dim=1)
    assert_near(kernel(X).to_dense(), (-2 * (LAGS - (r[:, None] - r) / 2) ** 2).exp() / r[:, None] / r, 1e-6)
    with pytest.raises(ValueError, match="at the centre"):
        kernel(torch.cat([kernel.center.detach(), X[0, 3:]])[None]).to_dense()


def test_the_background_belongs_to_each_sensor():
    hum = (1 + (2 * torch.pi * 0.7 * LAGS).cos() + (2 * torch.pi * 2.1 * LAGS).cos()) * SAME
    hum[-1] = 0
    assert_near(RECORDING_KERNELS["hum"]().double()(X).to_dense(), hum, 1e-5)
    assert kernels.HumKernel(SENSORS)(X).to_dense().sum() == 3 * 5**2
    colour, base = (-LAGS.square() / 2).exp() * SAME, RBFKernel().initialize(lengthscale=1.0)
    assert_near(kernels.BackgroundKernel(base).double()(X).to_dense(), colour, 1e-6)
    since = (X[:, 3] - X[:, :3].norm(dim=1) / 2).clamp_min(0)
    envelope = since**2 / (since**2 + 0.01) * (-since / 0.6).exp()
    reverberation = kernels.ReverberationKernel(base, speed=2.0, gap=0.1, decay=0.3).double()
    assert_near(reverberation(X).to_dense(), colour * envelope * envelope[:, None], 1e-5)


@pytest.mark.parametrize(("name", "inner"), [("sensor errors", "pulse"), ("fast sensor errors", "interpolated pulse")])
def test_sensor_errors_move_and_scale_the_rows(name, inner):
    kernel = perturbed(RECORDING_KERNELS[name]())
    moved, gains = X.clone(), torch.cat([kernel.gains.repeat_interleave(5), X.new_ones(1)])
    moved[:-1] += torch.column_stack([kernel.displacements, -kernel.delays]).repeat_interleave(5, 0)
    assert type(kernel.wave_kernel) is type(KERNELS[inner]())
    assert_near(kernel(X).to_dense(), gains * kernel.wave_kernel(moved).to_dense() * gains[:, None], 1e-9)


def test_a_model_learns_the_delays_beside_a_hum_and_stays_fast():
    data = record([BUMP], 12, samples=60)
    late = 0.01 * torch.randn(12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    inputs = data.inputs.clone()
    inputs[:, 3] += late[data.sensor_index]
    values = data.values + 0.1 * (2 * torch.pi * 9 * inputs[:, 3] + data.sensor_index).sin()
    base = RBFKernel().double().initialize(lengthscale=0.08)
    wave = kernels.RadialPositionKernel(base, BUMP.center, SPEED, 0.25, coordinate="r").requires_grad_(False)
    sensed = kernels.SensorErrorKernel(kernels.ProfileInterpolationKernel(wave, 16), data.positions, timing_error=0.01)
    kernel = (sensed + ScaleKernel(kernels.HumKernel(data.positions, [9.0]).requires_grad_(False))).double()
    model = gw.models.ExactWaveGP(inputs, values, covar_module=kernel)
    assert isinstance(kernel(inputs).evaluate_kernel(), FeatureOperator)
    gw.train_lbfgs(model, steps=40)
    assert (sensed.delays - late).norm() < 0.25 * late.norm()
    with gpytorch.settings.debug(False):
        assert float(model.eval().wave_posterior().initial_position([BUMP.center]).mean) == pytest.approx(2, abs=0.4)
