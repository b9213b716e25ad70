"""Every kernel adds to every other, and wrappers nest in any order."""

import itertools

import pytest
import torch
from gpytorch.kernels import MaternKernel

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.operators.feature_operator import FeatureOperator
from gpytorch_wave.operators.features import dense_chunks, dense_features
from tests.kernels.catalogue import (
    ERRORS,
    KERNELS,
    LAYERS,
    RECORDING_KERNELS,
    SENSORS,
    VOLUMES,
    assert_near,
    perturbed,
    sensor_rows,
)

ALL = KERNELS | RECORDING_KERNELS | VOLUMES
ROWS = sensor_rows()
LAGS, TAPS = (0, 0.1), (1, -0.5)
WRAPPERS = {
    "response": lambda inner: kernels.ResponseKernel(inner, LAGS, TAPS),
    "wall": lambda inner: kernels.MirroredKernel(inner, [gw.Wall((0, 0, 0), (1, 0, 0), 0.8)]),
    "errors": lambda inner: perturbed_errors(kernels.SensorErrorKernel(inner, SENSORS, **ERRORS)),
    "derivative": kernels.DerivativeKernel,
}


def perturbed_errors(kernel):
    kernel.timing_effects = [0.3, -0.2, 0.1]
    kernel.position_effects = 0.2 * SENSORS.T
    return kernel


@pytest.mark.filterwarnings("ignore::gpytorch_wave.SeparateSpeedsWarning")
@pytest.mark.parametrize("name", ALL)
def test_it_adds_to_the_others(name):
    kernel = ALL[name]().double()
    for other in (MaternKernel(), ALL["hum"](), ALL["background"](), ALL["interpolated pulse"](), ALL["signal"]()):
        expected = kernel(ROWS).to_dense() + other.double()(ROWS).to_dense()
        for total in (kernel + other, other + kernel):
            found = total(ROWS).evaluate_kernel()
            assert_near(found.to_dense(), expected, 1e-10)
            assert isinstance(found, FeatureOperator) == all(getattr(k, "_has_features", 0) for k in (kernel, other))


def by_formula(name, inner, errors):
    """Features as a function of the rows, and of which of them are at their sensors."""

    def response(x, is_at):
        return sum(tap * inner(x - x.new_tensor([0, 0, 0, lag]), is_at) for lag, tap in zip(LAGS, TAPS, strict=True))

    def wall(x, is_at):
        return inner(x, is_at) + 0.8 * inner(x * torch.tensor([-1, 1, 1, 1]), is_at & False)

    def with_errors(x, is_at):
        sensor = (torch.arange(len(x)) // 5).clamp_max(2)
        shifts = torch.column_stack([errors.displacements, -errors.delays])[sensor] * is_at
        return errors.gains[sensor, None].where(is_at, 1) * inner(x + shifts, is_at)

    return {"response": response, "wall": wall, "errors": with_errors, "derivative": inner}[name]


@pytest.mark.filterwarnings("ignore:Inside a MirroredKernel")
@pytest.mark.parametrize("order", list(itertools.permutations(WRAPPERS)), ids=" in ".join)
def test_wrappers_nest_in_any_order(order):
    kernel = KERNELS["interpolated pulse"]().double()
    maps = kernel.feature_maps()
    errors = WRAPPERS["errors"](kernel)

    def features(x, _):
        return dense_features(maps, x)

    for name in order:
        kernel, features = WRAPPERS[name](kernel), by_formula(name, features, errors)
    is_at = (torch.arange(len(ROWS)) < 15)[:, None]
    step = 1e-6 * ROWS.new_tensor([0.3, -0.2, 0.5, 0.7])
    slopes = (features(ROWS + step, is_at) - features(ROWS - step, is_at)) / 2e-6
    expected = 2 * features(ROWS, is_at) + slopes
    found = kernel(kernels.DerivativeKernel.rows(ROWS, value=2, gradient=(0.3, -0.2, 0.5), rate=0.7)).evaluate_kernel()
    assert isinstance(found, FeatureOperator)
    assert_near(found.to_dense(), expected @ expected.T, 1e-5)


@pytest.mark.parametrize("inner", ["errors", "blobs"])
def test_every_image_is_heard_through_sensors_and_a_response(inner):
    def kernel(order):
        if inner == "blobs":
            source = kernels.VolumePositionKernel.from_blobs([(0.4, 0.5, 0.6)], 0.1, 0.5).double()
            return WRAPPERS["response"](kernels.MirroredKernel(source, gw.Wall.box((0, 0, 0), (1, 1, 1), 0.8), order))
        source = perturbed(KERNELS["interpolated pulse"]())
        with pytest.warns(UserWarning, match="only the direct wave"):
            return kernels.MirroredKernel(WRAPPERS["errors"](source), gw.Wall.box((0, 0, 0), (1, 1, 1), 0.8), order)

    assert_near(kernel(None)(ROWS).to_dense(), kernel(6)(ROWS).to_dense(), 1e-8)


def test_what_finds_sensors_by_place_cannot_be_displaced():
    with pytest.raises(ValueError, match="keep it outside"):
        kernels.SensorErrorKernel(KERNELS["interpolated pulse"]() + ALL["hum"](), SENSORS, position_error=0.01)


def test_hum_beside_derivatives_stays_fast():
    wave, hum = KERNELS["derivative"]().double(), ALL["hum"](active_dims=(0, 1, 2, 3)).double()
    rows = wave.rows(ROWS, rate=1)
    found = (wave + hum)(rows).evaluate_kernel()
    assert isinstance(found, FeatureOperator)
    assert_near(found.to_dense(), wave(rows).to_dense() + hum(rows).to_dense(), 1e-12)


def test_derivatives_are_predicted_beyond_the_rows_without_a_radius():
    kernel = kernels.DerivativeKernel(kernels.ProfileInterpolationKernel(KERNELS["pulse"](radius=None))).double()
    model = gw.models.ExactWaveGP(ROWS, ROWS[:, 3].sin(), covar_module=kernel).eval()
    x, step = ROWS * torch.tensor([1, 1, 1, 3]), ROWS.new_tensor([0, 0, 0, 1e-6])
    with torch.no_grad():
        assert_near(model(kernel.rows(x, rate=1)).mean, (model(x + step).mean - model(x - step).mean) / 2e-6, 1e-4)


def test_a_band_pass_finer_than_the_grid_is_resolved():
    lags = torch.arange(41).double() / 400
    taps = (250 * (lags - lags.mean())).cos() * torch.hann_window(41, False)
    inner = kernels.ProfileInterpolationKernel(KERNELS["position in r"](speed=1.1, radius=0.35), 16)
    kernel, x = kernels.ResponseKernel(inner, lags, taps).double(), sensor_rows(120)
    found, expected = kernel(x).to_dense(), kernel(x[None]).to_dense()[0]  # a batch is summed tap by tap
    assert (found - expected).norm() < 3e-3 * expected.norm()


def test_blobs_in_a_plane_take_fewer_rows_at_once():
    x = torch.zeros(200_000, 4)
    plane, space = (kernels.VolumePositionKernel([(0, 0, 0), (0.4, 0.4, 0)], 0.1, dimensions=d) for d in (2, 3))
    assert len(dense_chunks(plane.feature_maps(), x)) > 30 * len(dense_chunks(space.feature_maps(), x))


def test_a_wrapper_of_a_dense_kernel_may_have_a_batch_of_its_own():
    batch = {"batch_shape": torch.Size([2])}
    walls = kernels.MirroredKernel(KERNELS["pulse"](), [gw.Wall((0, 0, 0), (1, 0, 0), 0.8)], **batch)
    for kernel in (walls, kernels.RefractedKernel(KERNELS["pulse"](), LAYERS, SENSORS, **batch)):
        assert kernel(ROWS).to_dense().shape == (2, 16, 16) and kernel(ROWS, diag=True).shape == (2, 16)
