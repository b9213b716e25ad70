import contextlib
import warnings

import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel

from gpytorch_wave import kernels
from gpytorch_wave.models import ExactWaveGP
from gpytorch_wave.operators import SlowPathWarning, feature_operator, statistics
from gpytorch_wave.operators.features import dense_features
from gpytorch_wave.operators.splines import gram as spline_gram
from gpytorch_wave.operators.splines.basis import SplineBasis
from gpytorch_wave.operators.strategy import WeightSpaceStrategy
from tests.references import StockGP, dense_log_likelihood, radial_kernel, random_inputs

ROWS = 900  # above GPyTorch's limit for Cholesky


def fast_pair():
    speed = kernels.WaveSpeed(0.5, dtype=torch.float64)
    return [
        kernels.ProfileInterpolationKernel(radial_kernel("position", speed=speed)),
        kernels.ProfileInterpolationKernel(radial_kernel("velocity", (0.7, 0.3, 0.4), speed, 0.2, 0.02)),
    ]


COMPOSITIONS = {
    "one": lambda a, b: a,
    "scaled": lambda a, b: ScaleKernel(a),
    "sum": lambda a, b: a + b,
    "scaled sum": lambda a, b: ScaleKernel(a + ScaleKernel(b)),
    "sum of scaled": lambda a, b: ScaleKernel(a) + ScaleKernel(b),
}


@contextlib.contextmanager
def botorch_settings():
    with gpytorch.settings.fast_computations(False, False, False), gpytorch.settings.max_cholesky_size(4096):
        yield


def build(model_class, composition, fixed_noise=False):
    x = random_inputs(ROWS)
    y = torch.sin(9 * x[:, 3]) * x[:, 0]
    if fixed_noise:
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.01 + 0.1 * x[:, 1])
    else:
        likelihood = gpytorch.likelihoods.GaussianLikelihood()
        likelihood.noise = 0.02
    mean = gpytorch.means.ConstantMean().initialize(constant=0.1)
    return model_class(x, y, likelihood, COMPOSITIONS[composition](*fast_pair()), mean).double(), x, y


def check_likelihood(model, x, y):
    fast = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y) * len(y)
    dense = dense_log_likelihood(model.covar_module(x).to_dense(), model.likelihood.noise, y - model.mean_module(x))
    torch.testing.assert_close(fast, dense)
    parameters = list(model.parameters())
    gradients = [torch.autograd.grad(value, parameters) for value in (fast, dense)]
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-6)


@torch.no_grad()
def check_posterior(model, x, y):
    test = random_inputs(40, seed=1)
    posterior = model.eval()(test)
    kernel = model.covar_module
    noisy = kernel(x).to_dense() + torch.diag(model.likelihood.noise * torch.ones_like(y))
    cross = kernel(test, x).to_dense()
    gain = torch.linalg.solve(noisy, cross.T).T
    constant = model.mean_module.constant
    torch.testing.assert_close(posterior.mean, constant + gain @ (y - constant))
    torch.testing.assert_close(posterior.covariance_matrix, kernel(test).to_dense() - gain @ cross.T)


@pytest.fixture
def only_fast_path(monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("the fast path was left")

    monkeypatch.setattr("linear_operator.utils.linear_cg", refuse)
    monkeypatch.setattr(feature_operator.NoisyFeatureOperator, "to_dense", refuse)
    with warnings.catch_warnings():
        warnings.simplefilter("error", SlowPathWarning)
        yield


@pytest.mark.parametrize("fixed_noise", [False, True])
@pytest.mark.parametrize("composition", ["one", "scaled", "sum", "scaled sum"])
def test_stock_model_is_exact_and_fast(composition, fixed_noise, only_fast_path):
    model, x, y = build(StockGP, composition, fixed_noise)
    with gpytorch.settings.fast_computations():
        check_likelihood(model, x, y)
    with botorch_settings():
        check_posterior(model, x, y)
    assert isinstance(model.prediction_strategy, WeightSpaceStrategy)


@pytest.mark.parametrize("fixed_noise", [False, True])
@pytest.mark.parametrize("settings", [gpytorch.settings.fast_computations, botorch_settings])
def test_base_class_keeps_any_sum_fast(settings, fixed_noise, only_fast_path):
    model, x, y = build(ExactWaveGP, "sum of scaled", fixed_noise)
    with settings():
        check_likelihood(model, x, y)
        check_posterior(model, x, y)


def test_stock_model_warns_where_gpytorch_has_no_hook():
    model, x, y = build(StockGP, "sum of scaled")
    with botorch_settings(), pytest.warns(SlowPathWarning, match="ExactWaveGP"):
        check_likelihood(model, x, y)
    with botorch_settings(), pytest.warns(SlowPathWarning, match="ExactWaveGP"):
        check_posterior(model, x, y)
    with gpytorch.settings.fast_computations(), gpytorch.settings.max_cholesky_size(800):
        with (
            gpytorch.settings.min_preconditioning_size(0),
            pytest.warns(SlowPathWarning, match="ExactWaveGP"),
        ):
            check_posterior(model.train(), x, y)
        with pytest.warns(SlowPathWarning, match="approximates"):
            model.train().eval()(x[:5])


@pytest.mark.parametrize("skips", [True, False], ids=["cpu", "accelerator"])
def test_chunked_sparse_sums_equal_dense_features(skips, monkeypatch):
    monkeypatch.setattr(statistics, "chunk_rows", lambda *_: 70)
    monkeypatch.setattr(spline_gram, "_skips_dead_terms", lambda _: skips)
    pair, x = fast_pair(), random_inputs(300)
    x[0, :3], x[1, 3] = pair[0].radial_kernel.center.detach(), 0
    x.requires_grad_()
    y, precision = x.detach()[:, :2].clone().requires_grad_(), (1 + x.detach()[:, 2:3]).requires_grad_()
    maps = [one for kernel in pair for one in kernel.feature_maps(x)]
    sums, features = statistics.statistics(maps, x, y, precision), dense_features(maps, x)
    torch.testing.assert_close(sums.gram, features.T @ (precision * features))
    torch.testing.assert_close(sums.projection, features.T @ (precision * y))
    dense = dense_log_likelihood(features @ features.T, 1 / precision[:, 0], y[:, 0])
    leaves = [x, y, precision, *pair[0].parameters()]
    gradients = [torch.autograd.grad(value, leaves, retain_graph=True) for value in (sums.log_likelihood(), dense)]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("skips", [True, False], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("parities", [(-1,), (1, 0), (-1, 1, 0)])
def test_the_sums_own_derivatives_match_differences(parities, skips, monkeypatch):
    monkeypatch.setattr(spline_gram, "_skips_dead_terms", lambda _: skips)
    generator = torch.Generator().manual_seed(0)
    x, y, precision, shifts = (
        torch.rand(shape, generator=generator).double() for shape in ((9, 4), (9, 2), (9,), (len(parities), 1, 6))
    )
    geometry = x.new_tensor([0.4, 0.4, 0.4, 0.5, 1.0, 0.2]) + 0.2 * shifts
    bases = [SplineBasis(2 + k, parity=parity) for k, parity in enumerate(parities)]
    leaves = [one.requires_grad_() for one in (x, precision, y, geometry)]

    def sums(*tensors):
        return spline_gram.spline_gram(*tensors, bases)

    assert torch.autograd.gradcheck(sums, leaves, fast_mode=True)
    assert torch.autograd.gradgradcheck(sums, leaves, fast_mode=True)


def test_the_evidence_has_the_gradient_of_the_dense_formula_in_broadcast_batches():
    generator = torch.Generator().manual_seed(0)
    features, y = (torch.randn(shape, generator=generator).double() for shape in ((2, 1, 7, 3), (3, 7, 2)))

    def both(features, y):
        sums = statistics.Statistics(features.mT @ features, features.mT @ y, y.square().sum(-2), y.new_zeros(()), 7)
        return sums.inv_quad(), sums.logdet()

    dense = features @ features.mT + torch.eye(7)
    torch.testing.assert_close(both(features, y), ((y * (dense.inverse() @ y)).sum(-2), dense.logdet()))
    leaves = features.requires_grad_(), y.requires_grad_()
    assert torch.autograd.gradcheck(both, leaves) and torch.autograd.gradgradcheck(both, leaves, fast_mode=True)


@pytest.mark.parametrize("model_class", [StockGP, ExactWaveGP])
def test_new_rows_update_the_posterior_without_the_old_ones(model_class, monkeypatch):
    whole, x, y = build(model_class, "sum")
    part, _, _ = build(model_class, "sum")
    part.set_train_data(x[:850], y[:850], strict=False)
    test = random_inputs(20, seed=2)
    expected = whole.eval()(test)
    part.eval()(test)
    visited = []

    def counting(maps, x, *args):
        visited.append(x.shape[-2])
        return statistics.statistics(maps, x, *args)

    monkeypatch.setattr(feature_operator, "statistics", counting)
    updated = part.get_fantasy_model(x[850:], y[850:])(test)
    assert visited == [50]
    torch.testing.assert_close(updated.mean, expected.mean)
    torch.testing.assert_close(updated.covariance_matrix, expected.covariance_matrix)


@pytest.mark.parametrize("model_class", [StockGP, ExactWaveGP])
def test_kernel_without_radius_reaches_far_test_points(model_class):
    dense = radial_kernel("position", radius=None, lengthscale=0.6, coordinate="r")
    x, far = random_inputs(60), 4 * random_inputs(10, seed=3)
    posteriors = []
    for kernel in (dense, kernels.ProfileInterpolationKernel(dense)):
        model = model_class(x, x[:, 3].cos(), gpytorch.likelihoods.GaussianLikelihood(), kernel).double().eval()
        model(x[:3])
        posteriors.append(model(far))
    torch.testing.assert_close(posteriors[1].mean, posteriors[0].mean, rtol=0, atol=1e-3)
    torch.testing.assert_close(posteriors[1].variance, posteriors[0].variance, rtol=1e-2, atol=1e-4)


def test_products_and_tasks_do_not_turn_dense_in_silence():
    x, fast = random_inputs(ROWS), fast_pair()[0]
    with pytest.warns(SlowPathWarning, match="product"):
        (gpytorch.kernels.RBFKernel().double() * fast)(x).evaluate_kernel()
    x, tasks = random_inputs(2600), gpytorch.kernels.MultitaskKernel(fast, num_tasks=2).double()
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2).double()
    with warnings.catch_warnings(action="error"), pytest.raises(SlowPathWarning, match="MultitaskKernel"):
        likelihood(gpytorch.distributions.MultitaskMultivariateNormal(x[:, :2], tasks(x))).log_prob(x[:, 2:])
