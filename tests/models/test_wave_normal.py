"""Predictive distributions, and stock models that return a `WaveNormal`, against the dense formulas."""

import contextlib
import warnings

import gpytorch
import pytest
import torch
from linear_operator.operators import AddedDiagLinearOperator, RootLinearOperator
from torch.testing import assert_close

import gpytorch_wave as gw
from gpytorch_wave.operators.feature_operator import FeatureOperator
from gpytorch_wave.operators.low_rank import NoisyLowRankOperator
from gpytorch_wave.operators.strategy import WeightSpaceStrategy
from tests.kernels.catalogue import assert_near, perturbed
from tests.models.builders import DATA, MODELS, POINTS, WaveNormalGP, build, informed, moments, pair
from tests.operators import test_fast_path as fast_path
from tests.references import StockGP, dense_log_likelihood, random_inputs

each_setting = pytest.mark.parametrize("settings", [gpytorch.settings.fast_computations, fast_path.botorch_settings])


@contextlib.contextmanager
def never_dense():
    def refuse(*args, **kwargs):
        raise AssertionError("the fast path was left")

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("error", gw.SlowPathWarning)
        for owner in (AddedDiagLinearOperator, NoisyLowRankOperator, RootLinearOperator, FeatureOperator):
            patch.setattr(owner, "to_dense", refuse)
        for name in ("linear_cg", "lanczos.lanczos_tridiag"):
            patch.setattr(f"linear_operator.utils.{name}", refuse)
        yield


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("rows", [800, 801])
@each_setting
def test_new_observations_have_the_dense_density(name, rows, settings):
    model, x = informed(build(name)), random_inputs(rows).requires_grad_()
    y = torch.stack([x[:, 0], x[:, 1]]).detach() / 10
    with settings(), never_dense() if rows > 800 else contextlib.nullcontext():
        found = model.likelihood(model(x)).log_prob(y)
        slope = torch.autograd.grad(found[1], x)
    posterior = model(x)
    expected = dense_log_likelihood(posterior.covariance_matrix, model.likelihood.noise, y[1] - posterior.mean)
    assert_close((found[1], slope), (expected, torch.autograd.grad(expected, x)))


@pytest.mark.parametrize("name", [*MODELS, "prior"])
@torch.no_grad()
def test_draws_of_new_observations_have_the_right_covariance(name):
    torch.manual_seed(0)
    model, x = build("streaming").eval() if name == "prior" else informed(build(name)), random_inputs(801)
    with fast_path.botorch_settings(), never_dense():
        noisy = model.likelihood(model(x))
        draws = noisy.rsample(torch.Size([1500])) - noisy.mean
        root = noisy.rsample(base_samples=torch.eye(801, dtype=x.dtype)) - noisy.mean
        assert model(x).rsample().shape == (801,)
    covariance = model(x).covariance_matrix + model.likelihood.noise * torch.eye(801)
    assert_near(root.T @ root, covariance, 1e-9)
    variances, directions = torch.linalg.eigh(covariance)
    assert ((draws @ directions).square().mean(0) / variances - 1).abs().max() < 0.17  # 4.6 standard errors


@torch.no_grad()
def test_a_batch_of_points_with_a_noise_for_each():
    model, x = informed(build("exact")), random_inputs(1700).view(2, 850, 4)
    noise = 0.01 + x[..., 0] / 10
    with fast_path.botorch_settings(), never_dense():
        noisy = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)(model(x))
        found = noisy.log_prob(x[..., 1])
        assert noisy.rsample(torch.Size([3])).shape == (3, 2, 850)
    second = model(x[1])
    assert_close(found[1], dense_log_likelihood(second.covariance_matrix, noise[1], x[1, :, 1] - second.mean))


def test_inducing_points_give_the_same_moments_in_weight_space():
    model = informed(build("inducing svgp", count=12))
    assert_close(moments(model), moments(model.train()), rtol=1e-6, atol=1e-9)


class TwoCalls(WaveNormalGP):
    def forward(self, x):
        first, second = self.covar_module.kernels
        return gw.models.WaveNormal(self.mean_module(x), first(x) + second(x))


@pytest.mark.parametrize("model_class", [WaveNormalGP, TwoCalls])
@pytest.mark.parametrize("fixed_noise", [False, True])
@each_setting
def test_a_stock_model_that_returns_a_wave_normal_is_exact_and_fast(model_class, fixed_noise, settings):
    model, x, y = fast_path.build(model_class, "sum of scaled", fixed_noise)
    with settings():
        with never_dense():
            gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y).backward()
            moments(model.eval())
        assert isinstance(model.prediction_strategy, WeightSpaceStrategy)
        fast_path.check_posterior(model, x, y)
        fast_path.check_likelihood(model.train(), x, y)


def test_the_warning_names_the_remedy():
    model, x, y = fast_path.build(StockGP, "sum of scaled")
    with fast_path.botorch_settings(), pytest.warns(gw.SlowPathWarning, match="Return .*WaveNormal from"):
        model.likelihood(model(x)).log_prob(y)


def test_a_wave_normal_changes_no_value_of_other_compositions():
    speed = gw.kernels.WaveSpeed([1.4, 1.5], dtype=torch.float64)
    for kernel in (pair() + gpytorch.kernels.RBFKernel(active_dims=[3]), perturbed(pair(speed))):
        likelihood = gpytorch.likelihoods.GaussianLikelihood()
        ours, stock = (
            cls(DATA.inputs, DATA.values, likelihood, kernel).double().eval() for cls in (WaveNormalGP, StockGP)
        )
        assert_close(ours(POINTS).mean, stock(POINTS).mean)
        assert_close(ours(POINTS).covariance_matrix, stock(POINTS).covariance_matrix)
