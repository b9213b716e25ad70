import gpytorch
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import gpytorch_wave as gw
from gpytorch_wave.kernels import ProfileInterpolationKernel
from gpytorch_wave.metrics import relative_error
from gpytorch_wave.models import ExactWaveGP, InducingPointSVGP, ProfileSVGP
from gpytorch_wave.models.exact import gaussian_likelihood
from gpytorch_wave.models.variational import student_t_likelihood
from tests.references import radial_kernel, random_inputs
from tests.scenes import BUMP, NOISE, SPEED, ball, fitted_bump, miss, record

DATA, LEVEL = record([BUMP]), torch.tensor(NOISE, dtype=torch.float64)


def true_kernel():
    return radial_kernel("position", BUMP.center, SPEED, 0.26, 0.15, coordinate="r").requires_grad_(False)


def build(variant, likelihood):
    if variant == "profile":
        return ProfileSVGP(ProfileInterpolationKernel(true_kernel()), likelihood)
    return InducingPointSVGP(true_kernel(), likelihood, DATA.inputs, count=100)


@pytest.mark.parametrize(("variant", "tolerance"), [("profile", 1e-8), ("points", 2e-3)])
def test_one_natural_step_gives_the_exact_likelihood_and_posterior(variant, tolerance):
    model = build(variant, gaussian_likelihood(LEVEL))
    elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(DATA))
    (-elbo(model(DATA.inputs), DATA.values)).backward()
    gpytorch.optim.NGD(model.variational_parameters(), len(DATA), lr=1).step()
    exact = ExactWaveGP(DATA.inputs, DATA.values, model.likelihood, model.covar_module)
    with gpytorch.settings.fast_computations(False, False, False):
        expected = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, exact)(exact(DATA.inputs), DATA.values)
        torch.testing.assert_close(elbo(model(DATA.inputs), DATA.values), expected, rtol=0, atol=tolerance)
        test = random_inputs(50) * torch.tensor([1, 1, 1, 0.3])
        approximate, posterior = model.eval()(test), exact.eval()(test)
    torch.testing.assert_close(approximate.mean, posterior.mean, rtol=0, atol=tolerance)
    torch.testing.assert_close(approximate.stddev, posterior.stddev, rtol=0.05, atol=1e-4)


def test_inducing_points_lie_in_the_huygens_shell():
    model = build("points", gaussian_likelihood(LEVEL))
    assert model.covar_module.in_support(model.variational_strategy.inducing_points).all()
    with pytest.raises(ValueError, match="no candidate"):
        InducingPointSVGP(true_kernel(), model.likelihood, DATA.inputs + torch.tensor([0, 0, 0, 50]))


def spiked(data):
    generator = torch.Generator().manual_seed(1)
    is_spike = torch.rand(len(data), generator=generator) < 0.02
    return gw.SensorData(data.inputs, data.values + 20 * is_spike * torch.randn(len(data), generator=generator))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("variant", ["profile", "points"])
def test_student_t_ignores_spikes_from_a_stock_loader(variant, dtype):
    data, model = spiked(DATA), build(variant, student_t_likelihood(5 * LEVEL))
    loader = DataLoader(TensorDataset(data.inputs.to(dtype), data.values.to(dtype)), batch_size=280, shuffle=True)
    gw.train_adam(model, data=loader, steps=90, lr=0.1, decay=0.3)
    mean = model(torch.nn.functional.pad(ball(BUMP, 300), (0, 1)).to(dtype)).mean
    assert mean.dtype == dtype and relative_error(mean, BUMP(ball(BUMP, 300))) < 0.06


def test_fit_by_svgp_agrees_with_the_exact_fit():
    data, exact = fitted_bump()
    result = gw.fit(data, ["position"], method="svgp")
    assert isinstance(result.model, ProfileSVGP) and result.speed == pytest.approx(exact.speed, rel=1e-3)
    estimate, expected = (one.initial_position(ball(BUMP)) for one in (result, exact))
    assert relative_error(estimate.mean, expected.mean) < 0.01
    assert relative_error(estimate.stddev, expected.stddev) < 0.2
    torch.testing.assert_close(result.model(data.inputs).mean, result.predict(data.inputs).mean, rtol=0, atol=1e-5)


def test_blind_fit_with_spikes():
    result = gw.fit(spiked(DATA), ["position"], likelihood="student_t")
    assert miss(result.sources[0], BUMP) < 0.01 and result.noise == pytest.approx(NOISE, rel=0.15)
    assert relative_error(result.initial_position(ball(BUMP)).mean, BUMP(ball(BUMP))) < 0.06
    assert result.warnings == []
