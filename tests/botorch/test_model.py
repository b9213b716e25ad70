import pickle
import warnings
from copy import deepcopy
from dataclasses import replace

import pytest
import torch
from botorch.acquisition import (
    UpperConfidenceBound,
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
    qNegIntegratedPosteriorVariance,
)
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.botorch import SingleTaskWaveGP, model_from_result
from gpytorch_wave.models.signal import SignalPosterior
from tests import scenes
from tests.references import radial_kernel, random_inputs

pytestmark = pytest.mark.filterwarnings("error::gpytorch_wave.SlowPathWarning")
every_model = pytest.mark.parametrize("fast, fixed", [(True, False), (True, True), (False, False), (False, True)])
FAR = torch.tensor([[9.0, 9.0, 9.0, 0.1]], dtype=torch.float64)


def build(fast, fixed, rows=60, unit=1.0):
    speed = kernels.WaveSpeed(0.5, dtype=torch.float64)
    parts = [radial_kernel(kind, speed=speed, variance=unit**2) for kind in ("position", "velocity")]
    first, second = (ScaleKernel(kernels.ProfileInterpolationKernel(k, 16) if fast else k) for k in parts)
    x = random_inputs(rows)
    y = unit * (torch.sin(9 * x[:, 3:]) * x[:, :1] + 1)
    noise = unit**2 * (0.01 + 0.1 * x[:, 1:2]) if fixed else None
    return SingleTaskWaveGP(x, y, noise, covar_module=first + second)


def in_wave(*shape, seed=1):
    shares = torch.rand(*shape, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return shares.new_tensor([0.45, 0.55, 0.65, 0.1]) + 0.15 * shares


def dense_posterior(model, points, x=None, y=None, noise=None):
    """The textbook formula, on the model's rows and these further ones."""
    inputs, targets = model.train_inputs[0], model.train_targets
    variances = model.likelihood.noise.detach().expand_as(targets)
    if x is not None:
        added = variances.mean().expand(len(x)) if noise is None else noise[:, 0]
        inputs, targets, variances = (
            torch.cat([inputs, x]),
            torch.cat([targets, y[:, 0]]),
            torch.cat([variances, added]),
        )
    joint, n = model.covar_module(torch.cat([inputs, points])).to_dense(), len(inputs)
    gain = torch.linalg.solve(joint[:n, :n] + variances.diag(), joint[:n, n:]).T
    return gain @ targets, joint[n:, n:] - gain @ joint[:n, n:]


def check(posterior, expected, index=(), unit=1.0):
    assert_close(posterior.mean[index][:, 0] / unit, expected[0] / unit, rtol=1e-6, atol=1e-8)
    assert_close(posterior.distribution.covariance_matrix[index] / unit**2, expected[1] / unit**2, rtol=1e-6, atol=1e-8)


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


@every_model
@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_posterior_is_the_dense_formula(fast, fixed, unit):
    model, points = build(fast, fixed, unit=unit), in_wave(2, 5)
    mean, covariance = dense_posterior(model, points[1])
    check(model.posterior(points), (mean, covariance), 1, unit)
    own = model.likelihood.noise.mean() * torch.eye(5, dtype=torch.float64)
    check(model.posterior(points, observation_noise=True), (mean, covariance + own), 1, unit)
    given = unit**2 * points[..., :1]
    check(model.posterior(points, observation_noise=given), (mean, covariance + given[1, :, 0].diag()), 1, unit)


@pytest.mark.parametrize("fast", [True, False])
def test_samples_in_small_units_are_zero_where_there_is_no_wave(fast):
    model, points = build(fast, False, unit=1e-7), torch.cat([in_wave(3), FAR])
    posterior, (mean, covariance) = model.posterior(points), dense_posterior(model, points)
    assert posterior.mean[-1] == 0 and posterior.variance[-1] == 0
    samples, scale = sampler(2048)(posterior)[..., 0], covariance.max().item()
    assert_close(samples.T.cov(), covariance, rtol=0, atol=0.03 * scale)
    assert_close(samples.mean(0), mean, rtol=0, atol=0.02 * scale**0.5)
    assert samples[:, -1].abs().max() < 1e-3 * scale**0.5


@every_model
@pytest.mark.parametrize("has_noise", [False, True])
def test_conditioning_is_the_dense_formula(fast, fixed, has_noise):
    model, points, x = build(fast, fixed, unit=1e-5), in_wave(5), in_wave(2, 3, seed=2)
    y, noise = 1e-5 * x[..., 1:2], 1e-13 * x[0, :, :1] if has_noise else None
    expected = dense_posterior(model, points, x[1], y[1], noise)
    plain = model.condition_on_observations(x[1], y[1], noise=noise)
    assert isinstance(plain, SingleTaskWaveGP) and len(plain.train_targets) == 63
    check(plain.posterior(points), expected, unit=1e-5)
    check(model.condition_on_observations(x, y, noise=noise).posterior(points), expected, 1, 1e-5)
    check(model.posterior(points), dense_posterior(model, points), unit=1e-5)


@every_model
def test_fantasies_of_fantasies(fast, fixed):
    model, points, x, more = build(fast, fixed), in_wave(5), in_wave(2, 3, seed=2), in_wave(4, 2, 1, seed=3)
    first = model.fantasize(x, sampler(4))
    second = first.fantasize(more, sampler(3))
    assert first.batch_shape == (4, 2) and second.batch_shape == (3, 4, 2)
    y, z = sampler(4)(model.posterior(x, None, True)), sampler(3)(first.posterior(more, None, True))
    expected = dense_posterior(model, points, torch.cat([x[1], more[3, 1]]), torch.cat([y[3, 1], z[2, 3, 1]]))
    check(second.posterior(points), expected, (2, 3, 1))
    check(model.fantasize(x[:, :0], sampler(4)).posterior(points), dense_posterior(model, points), (3, 1))


def test_fixed_noise_with_a_learned_part():
    base = build(True, True)
    likelihood = FixedNoiseGaussianLikelihood(base.likelihood.noise, learn_additional_noise=True)
    rows = base.train_inputs[0], base.train_targets[:, None]
    model = SingleTaskWaveGP(*rows, covar_module=base.covar_module, likelihood=likelihood)
    x, points = in_wave(3, seed=2), in_wave(5)
    expected = dense_posterior(model, points, x, x[:, :1])
    check(model.condition_on_observations(x, x[:, :1]).posterior(points), expected)
    check(model.condition_on_observations(x[None], x[None, :, :1]).posterior(points), expected, 0)


@every_model
def test_acquisition_gradients_are_those_of_the_dense_formula(fast, fixed):
    model, points, x = build(fast, fixed), in_wave(20), in_wave(2, 2, seed=2).requires_grad_()
    mean, covariance = dense_posterior(model, x[1, :1])
    pairs = [
        (UpperConfidenceBound(model, 4.0)(x[:, :1])[1], mean[0] + 2 * covariance[0, 0].sqrt()),
        (
            qNegIntegratedPosteriorVariance(model, points)(x)[1],
            -dense_posterior(model, points, x[1], x[1, :, :1])[1].diagonal().mean(),
        ),
    ]
    for found, expected in pairs:
        assert_close(found, expected)
        gradient = torch.autograd.grad(expected, x)[0]
        assert gradient.abs().max() > 1e-5
        assert_close(torch.autograd.grad(found, x)[0], gradient, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("fast", [True, False])
def test_knowledge_gradient_passes_gradcheck(fast):
    acquisition = qKnowledgeGradient(build(fast, False, rows=20), num_fantasies=2, sampler=sampler(2))
    assert torch.autograd.gradcheck(acquisition, in_wave(1, 3).requires_grad_(), fast_mode=True, atol=1e-4)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_noisy_improvement_is_that_of_dense_samples():
    model, baseline, x = build(True, False), in_wave(4), in_wave(1, 12, seed=5)
    found = qLogNoisyExpectedImprovement(model, baseline, sampler(4096), prune_baseline=False)(x).exp()
    torch.manual_seed(0)
    mean, covariance = dense_posterior(model, torch.cat([baseline, x[0]]))
    draws = torch.distributions.MultivariateNormal(mean, covariance + 1e-10 * torch.eye(16)).sample([10**5])
    assert_close(found[0], (draws[:, 4:].amax(1) - draws[:, :4].amax(1)).clamp_min(0).mean(), rtol=0.05, atol=0)


@pytest.mark.parametrize("fast", [True, False])
def test_optimize_acqf_beats_random_points(fast):
    torch.manual_seed(0)
    acquisition, tries = qNegIntegratedPosteriorVariance(build(fast, False), in_wave(20)), in_wave(60, 1, seed=4)
    bounds = torch.stack(tries[:, 0].aminmax(dim=0))
    best, value = optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=32, options={"maxiter": 15})
    assert best.shape == (1, 4) and value > acquisition(tries).max()


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.elements = max(self.elements, result.untyped_storage().nbytes() // result.element_size())
        return result


@pytest.mark.parametrize("fixed", [False, True])
def test_nothing_grows_faster_than_the_rows_and_fantasies_do_not_touch_them(fixed):
    model, x = build(True, fixed, rows=30_000), in_wave(4, 1).requires_grad_()
    with LargestTensor() as fitting, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`scipy_minimize` terminated")
        fit_gpytorch_mll(
            ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs={"options": {"maxiter": 1}}
        )
        model.posterior(x)
    with LargestTensor() as acquiring:
        qNegIntegratedPosteriorVariance(model, in_wave(10))(x).sum().backward()
    assert fitting.elements < 100 * 30_000 and acquiring.elements < 30_000


@pytest.mark.parametrize(
    "fast, fixed, length, speed, unit",
    [
        (True, False, 1, 1, 1),
        (True, False, 1e-3, 1e3, 1e-6),
        (True, True, 1e3, 200, 1e4),
        (False, True, 1e-3, 1e3, 1e-6),
    ],
)
def test_fit_gpytorch_mll_finds_the_source_in_any_units(fast, fixed, length, speed, unit):
    data = scenes.record([scenes.BUMP], 8, 50 if fast else 25)
    x = data.inputs * data.inputs.new_tensor([length] * 3 + [length / speed])
    center = length * torch.tensor(scenes.BUMP.center, dtype=torch.float64)
    base = ScaleKernel(MaternKernel()).double()
    base.base_kernel.lengthscale, base.outputscale = x.new_tensor(0.15 * length), x.new_tensor(unit**2)
    start = center + 0.02 * length, 1.04 * speed * scenes.SPEED, 0.25 * length
    kernel = kernels.RadialPositionKernel(base, *start, coordinate="r")
    y = unit * data.values[:, None]
    noise = torch.full_like(y, (unit * scenes.NOISE) ** 2) if fixed else None
    model = SingleTaskWaveGP(
        x, y, noise, covar_module=kernels.ProfileInterpolationKernel(kernel, 24) if fast else kernel
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert not model.training and (kernel.center - center).norm() < 0.012 * length
    assert kernel.speed.item() == pytest.approx(speed * scenes.SPEED, rel=0.015)
    assert model.likelihood.noise.mean().sqrt().item() == pytest.approx(unit * scenes.NOISE, rel=0.15)


def test_models_from_fresh_and_loaded_results(tmp_path):
    data, result = scenes.fitted_bump()
    result.save(tmp_path / "fit")
    fresh, loaded = model_from_result(result), model_from_result(gw.load(tmp_path / "fit"))
    assert isinstance(fresh, SingleTaskWaveGP) and fresh.covar_module is not result.model.covar_module
    points, x = data.inputs[10:60:10], data.inputs[90:120:10]
    assert_close(fresh.posterior(points).mean[:, 0], result.predict(points).mean)
    for model in (fresh, loaded):
        check(model.posterior(points), dense_posterior(fresh, points))
        more = model.condition_on_observations(x, x[:, :1])
        check(more.posterior(points), dense_posterior(fresh, points, x, x[:, :1]))


def test_fresh_and_loaded_models_both_include_the_response(tmp_path):
    data = scenes.record([scenes.BUMP], 7, 40)
    result = gw.fit(data, ["position"], speed=scenes.SPEED, response=([0.0], [-2.0]))
    result.save(tmp_path / "fit")
    for one in (result, gw.load(tmp_path / "fit")):
        assert_close(model_from_result(one).posterior(data.inputs).mean[:, 0], -2 * result.predict(data.inputs).mean)


def test_posteriors_that_lack_a_whole_covariance():
    data, result = scenes.fitted_bump()
    posterior = result.posterior
    few = replace(result, model=None, posterior=replace(posterior, covariance_root=posterior.covariance_root[:, :3]))
    with pytest.warns(UserWarning, match="held as 3 samples"):
        model_from_result(few).fantasize(data.inputs[:2], sampler(2))
    steady = SignalPosterior(**vars(few.posterior), spectra=torch.ones(1, 2, 4))
    with pytest.raises(ValueError, match="steady sources"):
        model_from_result(replace(few, posterior=steady))


def test_a_wave_that_is_silent_before_its_start_stays_so():
    times = torch.linspace(-0.4, 0.7, 80, dtype=torch.float64)
    data = scenes.record([scenes.BUMP], 7, times=times)
    result = gw.fit(data, ["position"], speed=scenes.SPEED)
    expected, rows = result.predict(data.inputs).mean, data.inputs[:80]
    assert not expected[data.inputs[:, 3] < 0].any()
    model = model_from_result(result).condition_on_observations(rows, data.values[:80, None])
    updated = result.update(gw.SensorData(rows, data.values[:80]))
    assert_close(model.posterior(data.inputs).mean[:, 0], updated.predict(data.inputs).mean)


def test_copies_and_single_precision():
    model, points = build(True, True), in_wave(5)
    expected = dense_posterior(model, points)
    fantasy = model.fantasize(in_wave(2, 1), sampler(2))
    other = build(True, True)
    other.load_state_dict(model.state_dict())
    for copy in (deepcopy(model), pickle.loads(pickle.dumps(model.train())), other):
        check(copy.posterior(points), expected)
    assert fantasy.posterior(points).mean.shape == (2, 2, 5, 1)
    single = deepcopy(model).float()
    assert_close(single.posterior(points.float()).mean[:, 0], expected[0].float(), rtol=1e-3, atol=1e-4)
    assert single.fantasize(points.float(), sampler(2)).posterior(points.float()).variance.dtype == torch.float32


def test_bad_input():
    model, x = build(True, False), in_wave(3)
    for message, call in {
        r"observations must have shape \(..., 3, 1\)": lambda: model.condition_on_observations(x, x[:, 0]),
        "NaN": lambda: model.condition_on_observations(x, x[:, :1] * torch.nan),
        "positive": lambda: model.condition_on_observations(x, x[:, :1], noise=0 * x[:, :1]),
        "variances must be a tensor": lambda: model.posterior(x, observation_noise=x[:, 0]),
        "columns x, y, z, t": lambda: model.posterior(x[:, :3]),
        "one output": lambda: model.posterior(x, output_indices=[1]),
        "dtype": lambda: SingleTaskWaveGP(x, x[:, :1].float(), covar_module=model.covar_module),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("tolerance", [0.01, 1e-9], ids=["few modes", "many modes"])
def test_a_modal_kernel_serves_an_acquisition_function(tolerance):
    x = random_inputs(30).abs() / 2
    stationary = kernels.StationaryPositionKernel(ScaleKernel(RBFKernel().initialize(lengthscale=0.3)))
    modal = kernels.ModalKernel(stationary, ((0, 0, 0), (1, 1, 1)), 0.8, tolerance=tolerance)
    assert (modal.feature_maps()[0].rank > 4096) == (tolerance < 0.01)
    found = []
    for kernel in (modal, stationary):
        model = SingleTaskWaveGP(x, torch.sin(5 * x[:, :1] - 5 * x[:, 3:]), covar_module=kernel)
        sampler = SobolQMCNormalSampler(torch.Size([1]), seed=0)
        points = (random_inputs(3, seed=1).abs()[:, None] / 2).requires_grad_()
        values = UpperConfidenceBound(model, 2.0)(points) + qNegIntegratedPosteriorVariance(model, x[:9] / 2, sampler)(
            points
        )
        found.append(torch.cat([values[:, None], torch.autograd.grad(values.sum(), points)[0][:, 0] / 10], dim=1))
    assert_close(*found, atol=max(10 * tolerance, 1e-4), rtol=0)
