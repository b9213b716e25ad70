"""The solvers for many weights against the exact sums, on problems that are small enough for both."""

import copy
import warnings

import gpytorch
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave import kernels, models
from gpytorch_wave.models.many_weights import RowPosterior
from gpytorch_wave.operators import feature_operator
from gpytorch_wave.operators.bases import modal
from gpytorch_wave.operators.features import dense_features
from gpytorch_wave.operators.lazy import choice, interpolation, nystrom, system
from gpytorch_wave.operators.lazy.design import JointDesign
from tests.kernels.catalogue import assert_near
from tests.kernels.test_modal import BOX, rows, stationary

SOLVERS = ["rows", "products"]


def modes(dimensions=2, walls="open", lengthscale=0.25):
    parts = (stationary(kind, lengthscale, dimensions=dimensions) for kind in ("position", "velocity"))
    return kernels.ModalKernel(next(parts) + next(parts), BOX, 0.6, walls, tolerance=2e-3)


def problem(count=600, noise=0.05):
    x, kernel = rows(count), modes()
    generator = torch.Generator().manual_seed(1)
    features = dense_features(kernel.feature_maps(), x).detach()
    values = features @ torch.randn(features.shape[1], generator=generator).double()
    model = models.ExactWaveGP(x, values + noise * torch.randn(count, generator=generator), covar_module=kernel)
    model.likelihood.noise = noise**2
    return model


@pytest.fixture
def use(monkeypatch):
    def switch(solver):
        for name in ("MOST_EXACT", "_ALWAYS_EXACT"):
            monkeypatch.setattr(choice, name, 250)
        monkeypatch.setattr(gpytorch.settings.max_cholesky_size, "_global_value", 250)
        if solver == "products":  # with a preconditioner that leaves the iterations something to do
            monkeypatch.setattr(choice, "MOST_FEATURES", 0)
            monkeypatch.setattr(system, "_SAMPLED_ROWS", 300)
            monkeypatch.setattr(nystrom, "_BLOCK", 32)

    return switch


def value_and_gradient(model):
    model.zero_grad()
    value = model.likelihood(model.train()(*model.train_inputs)).log_prob(model.train_targets)
    value.backward()
    return value.item(), torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


@pytest.mark.parametrize(
    ("dimensions", "walls", "tolerance"), [(2, "open", 3e-4), (2, "free", 3e-4), (3, "rigid", 4e-3)]
)
@pytest.mark.parametrize("is_kept", [True, False])
def test_products_match_the_features(dimensions, walls, tolerance, is_kept, monkeypatch):
    monkeypatch.setattr(interpolation, "_ENTRIES_AT_ONCE", 5000)
    monkeypatch.setattr(interpolation, "_MOST_KEPT", 10**9 * is_kept)
    maps, x = modes(dimensions, walls).feature_maps(), rows(200)
    x[::3, 3] *= -1
    design, features = JointDesign(maps, x), dense_features(maps, x).float()
    assert (design.forward(maps, torch.eye(features.shape[1])) - features).norm() < tolerance * features.norm()
    assert (design.adjoint(maps, torch.eye(200)) - features.T).norm() < tolerance * features.norm()


def test_a_lazy_product_has_the_gradient_of_the_exact_one(monkeypatch):
    def product():
        kernel, columns = modes(3), rows(150, 2).requires_grad_()
        result = kernel(rows(200), rows(150, 1)) @ columns
        return result, *torch.autograd.grad((result * rows(200, 3)).sum(), [columns, *kernel.parameters()])

    exact = product()
    monkeypatch.setattr(feature_operator, "_FEW_PAIRS", 0)
    monkeypatch.delattr(modal.ModalBasis, "features")
    for actual, expected in zip(product(), exact, strict=True):
        assert_near(actual, expected, 5e-3)


def test_many_points_are_evaluated_by_products(monkeypatch):
    waves, x = problem(100).wave_posterior().sample(3), rows(50, 1)
    quantities = [lambda: waves(x), lambda: waves.initial_position(x[:, :3]), lambda: waves.initial_velocity(x[:, :3])]
    exact = [quantity() for quantity in quantities]
    for name in ("MOST_EXACT", "_FEW_PAIRS"):
        monkeypatch.setattr(modal, name, 0)
    monkeypatch.delattr(modal.ModalBasis, "features")
    for quantity, expected in zip(quantities, exact, strict=True):
        assert_near(quantity(), expected, 3e-4)


def test_the_rows_own_covariance_gives_the_exact_likelihood(monkeypatch):
    model = problem(100)
    value, gradient = value_and_gradient(model)
    monkeypatch.setattr(choice, "MOST_FEATURES", 0)
    expected = value_and_gradient(model)
    assert value == pytest.approx(expected[0], abs=1e-6)
    assert_near(gradient, expected[1], 1e-7)


@pytest.mark.parametrize("noise", [0.3, 0.003])
def test_the_estimated_likelihood_errs_by_less_than_the_data_scatter(noise, use):
    model = problem(noise=noise)
    value, gradient = value_and_gradient(model)
    parameters = list(model.parameters())
    exact = model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)
    slopes = torch.cat([one.flatten() for one in torch.autograd.grad(exact, parameters, create_graph=True)])
    curvature = [torch.autograd.grad(one, parameters[k], retain_graph=True)[0].item() for k, one in enumerate(slopes)]
    use("products")
    estimate, estimated_gradient = value_and_gradient(model)
    assert estimate != value and estimate == pytest.approx(value, abs=len(model.train_targets) ** 0.5 / 2)
    assert ((estimated_gradient - gradient).abs() < torch.tensor(curvature).abs().sqrt()).all()
    assert value_and_gradient(model)[0] == estimate


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solve_and_its_gradient(solver, use):
    def solved():
        covariance = model.likelihood(model(*model.train_inputs)).lazy_covariance_matrix.evaluate_kernel()
        solution = covariance.solve(model.train_targets)
        gradients = torch.autograd.grad(solution @ model.train_inputs[0][:, 0], list(model.parameters()))
        return solution, torch.cat([one.flatten() for one in gradients])

    model = problem(200, noise=0.3)
    exact = solved()
    use(solver)
    for actual, expected in zip(solved(), exact, strict=True):
        assert_near(actual, expected, 0.02)


@pytest.mark.parametrize("solver", SOLVERS)
def test_predictions_and_draws(solver, use):
    model, few, many = problem(200 if solver == "rows" else 600).eval(), rows(12, 1), rows(400, 2)
    with torch.no_grad():
        exact = [model(x) for x in (few, many, few.view(3, 4, 4))]
    start = model.wave_posterior().initial_velocity(few[:, :3])
    use(solver)
    model.train().eval()
    torch.manual_seed(0)
    with warnings.catch_warnings(action="error"):
        at_few, at_many, batched = (model(x) for x in (few, many, few.view(3, 4, 4)))
        assert ((at_many.mean - exact[1].mean) / exact[1].stddev).abs().max() < 0.05
        assert_near(at_few.covariance_matrix, exact[0].covariance_matrix, 0.01)
        assert_near(at_few.lazy_covariance_matrix @ few, exact[0].covariance_matrix @ few, 0.01)
        assert (at_few.stddev / exact[0].stddev - 1).abs().max() < 0.01
        assert (at_many.stddev / exact[1].stddev - 1).abs().max() < 0.2
        assert (batched.stddev / exact[2].stddev - 1).abs().max() < 0.2
        scores = (at_many.rsample(torch.Size([100])) - exact[1].mean) / exact[1].stddev
    assert scores.square().mean() == pytest.approx(1, abs=0.08)
    posterior = model.wave_posterior()
    assert isinstance(posterior, RowPosterior)
    for actual, expected in zip(posterior.initial_velocity(few[:, :3]), start, strict=True):
        assert_near(actual, expected, 0.01)
    scores = (posterior.sample(100)(many) - exact[1].mean) / exact[1].stddev
    assert scores.square().mean() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_stream_is_conditioned_in_parts_and_stored(solver, use):
    exact, x = problem(200).eval(), rows(10, 1)
    inputs, values = exact.train_inputs[0] + torch.tensor([0, 0, 0, 3.0]), exact.train_targets
    expected, value = exact(x), value_and_gradient(exact)[0]
    use(solver)
    model = models.StreamingWaveGP(exact.covar_module, 0.05, delay=3)
    assert model.log_marginal_likelihood(gw.SensorData(inputs, values)).item() == pytest.approx(value, abs=2)
    halves = [gw.SensorData(inputs[part], values[part]) for part in (slice(120), slice(120, None))]
    loaded = models.StreamingWaveGP(modes(), 1.0)
    loaded.load_state_dict(copy.deepcopy(model.condition(halves[0])).state_dict())
    actual = loaded.condition(halves[0]).condition(halves[1])(x + torch.tensor([0, 0, 0, 3.0]))
    assert_near(actual.mean, expected.mean, 2e-3)
    assert_near(actual.stddev, expected.stddev, 0.01)


def test_what_products_cannot_give_is_refused(use, monkeypatch):
    model = problem()
    use("products")
    value = model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)
    (slope,) = torch.autograd.grad(value, model.likelihood.raw_noise, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        slope.backward()
    with pytest.raises(ValueError, match="no batch dimensions"):
        model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets.repeat(2, 1))
    monkeypatch.setattr(system, "_MOST_STEPS", 2)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        model.wave_posterior()
