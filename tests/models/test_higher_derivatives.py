"""Second derivatives, in one chunk and in several."""

import weakref

import gpytorch
import pytest
import torch
from torch.autograd.functional import hessian, hvp

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.operators.chunking import join_chunks, slices, sum_chunks
from tests.kernels.catalogue import KERNELS, assert_near, perturbed
from tests.models.builders import DATA, MODELS, POINTS, build, informed, pair, use_chunks
from tests.references import random_inputs
from tests.scenes import SPEED, fitted_bump


@pytest.fixture(params=[10**6, 17], ids=["one chunk", "several"])
def chunks(request, monkeypatch):
    use_chunks(monkeypatch, request.param)


def curvatures(field, points):
    """The second derivative along each of x, y, z, t at each row."""
    axes = torch.eye(4, dtype=points.dtype)
    return [hvp(lambda x: field(x).sum(), points, axis.expand_as(points))[1] @ axis for axis in axes]


def check_wave_equation(field, points, speed, tolerance=1e-8):
    *space, time = curvatures(field, points)
    assert_near(speed**2 * sum(space), time, tolerance)
    step = points.new_tensor([0, 0, 0, 1e-5])
    with torch.no_grad():
        assert_near(time, (field(points + step) + field(points - step) - 2 * field(points)) / 1e-10, 2e-3)


def hessian_in_parameters(value, module):
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]

    def gradient(scalar, **options):
        return torch.cat([g.flatten() for g in torch.autograd.grad(scalar, parameters, **options)])

    slope = gradient(value(), create_graph=True)
    direction = torch.linspace(-1, 2, len(slope), dtype=slope.dtype)
    found, start = gradient(slope @ direction, materialize_grads=True), torch.nn.utils.parameters_to_vector(parameters)
    sides = []
    for step in (1e-6, -1e-6):
        torch.nn.utils.vector_to_parameters(start.detach() + step * direction, parameters)
        sides.append(gradient(value()))
    return found, (sides[0] - sides[1]) / 2e-6


@pytest.mark.parametrize("gather", [sum_chunks, join_chunks])
def test_a_chunked_pass_has_three_derivatives(gather):
    def function(_, x, scale, unused):
        return (x @ scale).sin().sum(0, keepdim=True) if gather is sum_chunks else (x @ scale).sin()

    def total(x, scale):
        return gather(lambda *args: (function(*args),), slices(7, 3), [x], [scale, scale])[0]

    def slope(x, scale):
        return torch.autograd.grad(total(x, scale).square().sum(), [x, scale], create_graph=True)

    leaves = random_inputs(7).requires_grad_(), random_inputs(4, 1).requires_grad_()
    assert torch.autograd.gradgradcheck(total, leaves, fast_mode=True)
    assert torch.autograd.gradgradcheck(slope, leaves, fast_mode=True)


@pytest.mark.parametrize("name", MODELS)
def test_a_models_mean_solves_the_wave_equation(name, chunks):
    model = informed(build(name))
    speed = model.covar_module.kernels[0].base_kernel.radial_kernel.speed.item()
    check_wave_equation(lambda x: model(x).mean, POINTS + 0.003, speed)


def test_a_results_prediction_solves_the_wave_equation(chunks):
    result = fitted_bump()[1]
    points = torch.cat([POINTS + 0.003, torch.cat([result.sources[0].center, POINTS.new_tensor([0.031])])[None]])
    check_wave_equation(lambda x: result.predict(x).mean, points, result.speed, 1e-6)
    check_wave_equation(lambda x: result.sample(2)(x)[1], points, result.speed, 1e-6)
    assert not result.predict(points).mean.requires_grad


def test_a_standard_deviation_has_derivatives_inside_the_shell_and_outside(chunks):
    posterior = informed(build("streaming")).wave_posterior()
    points = (POINTS + 0.003).requires_grad_()
    assert (posterior.predict(points).stddev == 0).any()
    assert torch.autograd.gradgradcheck(posterior.predict, points, fast_mode=True, eps=1e-8, rtol=1e-2)
    assert torch.autograd.gradcheck(lambda x: posterior.initial_velocity(x[:, :3]), points, fast_mode=True, eps=1e-8)


@pytest.mark.parametrize("cls", [kernels.VolumePositionKernel, kernels.VolumeVelocityKernel])
def test_an_image_solves_the_wave_equation_on_its_lattice_and_at_the_start(cls, chunks):
    kernel = cls(((0.4, 0.2, 0.4), (0.8, 0.6, 0.6)), 0.2, kernels.WaveSpeed(SPEED, dtype=torch.float64))
    posterior = informed(build("streaming", kernel)).wave_posterior()
    on_lattice = torch.cat([kernel.centers, torch.linspace(0, 0.2, len(kernel.centers))[:, None]], 1)
    check_wave_equation(lambda x: posterior.predict(x).mean, torch.cat([on_lattice, POINTS[:20]]), SPEED)


@pytest.mark.parametrize("name", ["stock", "exact", "streaming"])
@pytest.mark.parametrize("radius", ["learned", "fixed"])
def test_the_likelihoods_hessian(name, radius, chunks):
    model = build(name)
    for key, parameter in model.named_parameters():
        parameter.requires_grad_(radius == "learned" or "radius" not in key)

    def value():
        if name == "streaming":
            return model.log_marginal_likelihood(DATA)
        return model.likelihood(model(DATA.inputs)).log_prob(DATA.values)

    torch.testing.assert_close(*hessian_in_parameters(value, model), rtol=1e-3, atol=1e-2)


def test_a_hessian_keeps_no_chunks_graph(monkeypatch):
    use_chunks(monkeypatch, 20)
    model, sizes = build("streaming", pair(grid_size=4)), {}
    for repeats in (1, 3):
        data, saved = gw.SensorData(DATA.inputs.repeat(repeats, 1), DATA.values.repeat(repeats)), weakref.WeakSet()

        def pack(tensor, saved=saved):
            saved.add(holder := Saved(tensor.detach()))
            return holder

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda holder: holder.tensor):
            slopes = torch.autograd.grad(model.log_marginal_likelihood(data), [*model.parameters()], create_graph=True)
        assert all(slope.requires_grad for slope in slopes)
        sizes[repeats] = sum(holder.tensor.numel() for holder in saved)
    assert 0 < sizes[3] == sizes[1]


class Saved:
    def __init__(self, tensor):
        self.tensor = tensor


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernels_product_has_second_derivatives(name, monkeypatch):
    use_chunks(monkeypatch, 700 if name.startswith("quadrature") else 5)
    kernel, x, other = perturbed(KERNELS[name]()), random_inputs(9), random_inputs(5, seed=1)
    tolerance = 2e-2 if name == "quadrature position" else 1e-3  # which is itself a difference
    assert_near(*hessian_in_parameters(lambda: (kernel(x, other) @ other).sin().sum(), kernel), tolerance)
    if not name.startswith("quadrature"):  # which solve it only as well as their rule
        speed = next(part for part in kernel.modules() if isinstance(part, kernels.WaveSpeed)).speed.item()
        *space, time = curvatures(lambda x: kernel(x, other) @ other[:, 0], x)
        assert_near(speed**2 * sum(space), time, 1e-6)


@pytest.mark.parametrize("name", ["position", "velocity", "pulse", "point", "interpolated velocity"])
def test_the_wave_equation_holds_at_the_centre(name):
    kernel, other = KERNELS[name]().double(), random_inputs(9)
    center = next(part for part in kernel.modules() if hasattr(part, "center")).center.detach()
    x = torch.cat([center.expand(3, 3), center.new_tensor([[0.13], [0.42], [0.71]])], 1)
    *space, time = curvatures(lambda x: kernel(x, other) @ other[:, 0], x)
    assert_near(0.5**2 * sum(space), time, 1e-3)


@pytest.mark.parametrize("name", ["position", "velocity", "pulse", "stationary position", "stationary velocity"])
@pytest.mark.parametrize("rows", [12, 40])  # torch.cdist changes its method above 25
def test_a_dense_models_hessian(name, rows):
    x = random_inputs(rows)
    model = gw.models.ExactWaveGP(x, x[:, 3].cos(), covar_module=perturbed(KERNELS[name]()))
    found = hessian_in_parameters(lambda: model.likelihood(model(x)).log_prob(model.train_targets), model)
    assert_near(*found, 1e-4)


def test_a_hessian_through_conjugate_gradients_is_refused():
    x = random_inputs(30)
    model = gw.models.ExactWaveGP(x, x[:, 3].cos(), covar_module=perturbed(KERNELS["position"]()))

    def value(shift):
        return model.likelihood(model(x)).log_prob(model.train_targets + shift)

    with gpytorch.settings.max_cholesky_size(10), gpytorch.settings.fast_computations():
        shift = torch.zeros((), dtype=x.dtype, requires_grad=True)
        assert torch.autograd.grad(value(shift), shift, create_graph=True)[0] != 0
        with pytest.raises(RuntimeError, match="max_cholesky_size"):
            hessian(value, shift)
