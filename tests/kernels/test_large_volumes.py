"""Volume kernels by products and through a map of speeds, against the closed form and the simulator."""

import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RQKernel

import gpytorch_wave as gw
from gpytorch_wave import kernels, models
from gpytorch_wave.operators.blobs import lattice, simulated
from gpytorch_wave.operators.features import combine, dense_features
from gpytorch_wave.operators.lazy import choice
from gpytorch_wave.operators.lazy.design import JointDesign
from tests.kernels.catalogue import assert_near, base, perturbed
from tests.kernels.test_modal import rows

KINDS = {"position": kernels.VolumePositionKernel, "velocity": kernels.VolumeVelocityKernel}
REGION = ((0.3, 0.3, 0.4), (0.7, 0.6, 0.6))
UNIT = ((0, 0, 0), (1, 1, 1))
each_kind = pytest.mark.parametrize("kind", KINDS)


def volume(kind="position", speed=0.8, spacing=0.05, **options):
    return KINDS[kind](REGION, spacing, speed, **options).double()


def traces(sensors=5, samples=30):
    times = torch.linspace(-0.1, 0.9, samples).double()
    return torch.cat([rows(sensors + 2)[2:, :3].repeat_interleave(samples, 0), times.repeat(sensors)[:, None]], 1)


@pytest.fixture
def by_products(monkeypatch):
    def switch():
        monkeypatch.setattr("gpytorch.settings.max_cholesky_size._global_value", 0)
        for name in ("MOST_EXACT", "_ALWAYS_EXACT", "MOST_FEATURES"):
            monkeypatch.setattr(choice, name, 0)
        monkeypatch.setattr("gpytorch_wave.operators.feature_operator._FEW_PAIRS", 0)
        monkeypatch.setattr(lattice, "_FEW_PAIRS", {2: 0, 3: 0})
        monkeypatch.setattr(simulated, "_FEW_PAIRS", 0)

    return switch


@pytest.mark.parametrize(
    "prior",
    [
        lambda: base(0.08, nu=None),
        lambda: base(0.06, nu=1.5) + RQKernel().initialize(lengthscale=0.05, alpha=4.0),
        lambda: MaternKernel(2.5, ard_num_dims=3).initialize(lengthscale=torch.tensor([0.2, 0.05, 0.1])),
    ],
    ids=["RBF", "a sum", "ARD"],
)
def test_a_stationary_prior_needs_no_matrix(prior, by_products):
    kernel, x = perturbed(volume(base_kernel=prior(), ard=True)), traces(3, 12)
    expected = kernel(x).to_dense()
    by_products()
    assert kernel.feature_maps()[0].root.shape[1] == 1
    assert_near(kernel(x).to_dense(), expected, 2e-3)
    assert_near((3 * kernel(x).evaluate_kernel()).to_dense(), 3 * expected, 2e-3)


def test_a_prior_that_is_not_stationary_keeps_its_matrix(by_products):
    kernel, x = volume(base_kernel=LinearKernel() * base(0.1)), traces(3, 12)
    expected = kernel(x).to_dense()
    by_products()
    assert_near(kernel(x).to_dense(), expected, 1e-9)


@each_kind
@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("x", [traces(), rows(150)], ids=["traces", "scattered"])
def test_products_and_their_gradients_match_the_closed_form(kind, dimensions, x, by_products):
    def product():
        result = kernel(x) @ rows(150, 1).sub(0.5)
        return result, *torch.autograd.grad(result.square().sum(), list(kernel.parameters()))

    kernel = volume(kind, base_kernel=base(0.07), dimensions=dimensions)
    exact = product()
    by_products()
    for actual, expected in zip(product(), exact, strict=True):
        assert_near(actual, expected, 0.01 if actual.dim() == 2 else 0.03)


def test_an_image_by_products_is_the_exact_one(by_products):
    x, points = traces(12, 40), 0.25 + 0.5 * rows(30)[:, :3]
    values = torch.sin(9 * x[:, 3] + 5 * x[:, 0]) / 20
    model = models.ExactWaveGP(x, values, covar_module=volume(base_kernel=base(0.1)))
    exact = model.wave_posterior().initial_position(points)
    by_products()
    mean, stddev = model.train().wave_posterior().initial_position(points)
    assert_near(mean, exact.mean, 0.02)
    assert_near(stddev, exact.stddev, 0.02)


@each_kind
@pytest.mark.parametrize(("dimensions", "prior"), [(2, None), (2, 0.15), (3, 0.3)])
def test_a_uniform_map_gives_the_closed_form(kind, dimensions, prior):
    options = {"dimensions": dimensions, "base_kernel": prior and base(prior), "spacing": 0.025 * dimensions}
    mapped = volume(kind, gw.SpeedMap(torch.full((2, 2, 2), 0.8), UNIT), **options)
    x = traces(3, 20)
    assert_near(mapped(x).to_dense(), volume(kind, **options)(x).to_dense(), 0.015)


def lens(depth):
    axis = torch.linspace(0, 1, 21, dtype=torch.float64)
    return 1 + depth * torch.exp(-((axis[:, None] - 0.6) ** 2 + (axis - 0.4) ** 2) / 0.05)


@each_kind
@pytest.mark.parametrize("x", [traces(4, 20).abs(), rows(40)], ids=["traces", "scattered"])
def test_through_a_lens_features_products_and_the_simulator_agree(kind, x, by_products):
    speed = gw.SpeedMap(lens(-0.25), UNIT)
    maps = volume(kind, speed, dimensions=2, base_kernel=base(0.1)).feature_maps()
    weights = torch.randn(maps[0].rank, 1, generator=torch.Generator().manual_seed(0)).double()
    waves = models.WaveSamples([maps[0].detach()], weights)
    start = {kind: lambda points: getattr(waves, f"initial_{kind}")(points)[0]}
    sensors = x[:, :3] * torch.tensor([1, 1, 0])
    options = {"box": ((-0.4, -0.4, 0), (1.4, 1.4, 0)), "spacing": 0.0125, "order": 8, "dimensions": 2}
    expected = gw.simulate(**start, speed=speed, sensors=sensors, times=x[:, 3], **options).traces.diagonal()[:, None]
    features = dense_features(maps, x)
    assert_near(features @ weights, expected, 0.01)
    assert_near(combine(maps, x, weights), expected, 0.01)
    by_products()
    assert_near(JointDesign(maps, x).adjoint(maps, x).double(), features.T @ x, 0.01)


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_gradient_in_a_map_matches_a_difference(is_lazy, by_products):
    def form():
        return x[:, 3] @ (kernel(x) @ x[:, :1])[:, 0]

    depth = torch.tensor(-0.2, dtype=torch.float64, requires_grad=True)
    kernel, x = volume(speed=gw.SpeedMap(lambda: lens(depth), UNIT), dimensions=2), traces(3, 15)
    if is_lazy:
        by_products()
    (slope,) = torch.autograd.grad(form(), depth)
    with torch.no_grad():
        depth += 0.003
        above = form()
        depth -= 0.006
        assert slope.item() == pytest.approx((above - form()).item() / 0.006, rel=0.02)


def test_a_posterior_through_a_map_has_derivatives_and_a_state():
    x = traces(4, 20).abs()
    kernel = volume(speed=gw.SpeedMap(lens(-0.25), UNIT), dimensions=2, base_kernel=base(0.15))
    model = models.StreamingWaveGP(kernel, 0.1).condition(gw.SensorData(x, torch.sin(7 * x[:, 3])))
    loaded = models.StreamingWaveGP(volume(speed=gw.SpeedMap(lens(0), UNIT), dimensions=2, base_kernel=base(1.0)), 1.0)
    loaded.load_state_dict(model.state_dict())
    point = torch.tensor([[0.5, 0.45, 0.0, 0.2]], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(loaded.wave_posterior().predict(point).mean, point)
    steps = 0.004 * torch.eye(4)
    ahead, behind = model(torch.cat([point + steps, point - steps]).detach()).mean.view(2, 4)
    assert_near(slopes[0], (ahead - behind) / 0.008, 0.03)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda speed: kernels.StationaryPositionKernel(base(0.3), speed), "only the volume kernels"),
        (lambda speed: KINDS["position"].from_blobs(rows(5)[:, :3], 0.1, speed), "a region and a spacing"),
        (lambda speed: volume(speed=speed, refinement=0.5), "refinement must be"),
        (lambda speed: volume(speed=speed)(rows(3) * 1e4).to_dense(), "needs about .* GiB"),
    ],
)
def test_what_a_map_cannot_serve_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build(gw.SpeedMap(lens(0.1), UNIT))
