"""Wave kernels among GPyTorch's kernels, means and likelihoods, against the dense formulas."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import ConstantKernel, LinearKernel, MultitaskKernel, RBFKernel, ScaleKernel

from gpytorch_wave.models import ExactWaveGP
from gpytorch_wave.operators.feature_operator import FeatureOperator
from tests.kernels.catalogue import KERNELS, assert_near, perturbed
from tests.references import StockGP, random_inputs

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_wave.SlowPathWarning")

# Each takes kernels or their matrices: a wave kernel, RBF, linear, constant, and a second wave kernel.
COMPOSITIONS = {
    "alone": lambda wave, rbf, linear, constant, other: wave,
    "wave + rbf": lambda wave, rbf, linear, constant, other: wave + rbf,
    "rbf + wave": lambda wave, rbf, linear, constant, other: rbf + wave,
    "wave + linear": lambda wave, rbf, linear, constant, other: wave + linear,
    "linear + wave": lambda wave, rbf, linear, constant, other: linear + wave,
    "wave + constant": lambda wave, rbf, linear, constant, other: wave + constant,
    "wave * rbf": lambda wave, rbf, linear, constant, other: wave * rbf,
    "rbf * wave": lambda wave, rbf, linear, constant, other: rbf * wave,
    "wave * linear": lambda wave, rbf, linear, constant, other: wave * linear,
    "linear * wave": lambda wave, rbf, linear, constant, other: linear * wave,
    "wave * wave": lambda wave, rbf, linear, constant, other: wave * other,
    "wave + wave + linear": lambda wave, rbf, linear, constant, other: wave + other + linear,
    "(wave + wave) * linear": lambda wave, rbf, linear, constant, other: (wave + other) * linear,
}
FORMS = ["position", "interpolated position", "matrix-free position"]
TEST = random_inputs(6, seed=1)


def check(model, x, y, covariance, noise, tolerance=1e-6):
    """Compare the likelihood, its gradient and the posterior with those that `covariance(a, b)` gives.

    `tolerance` is for the posterior, which conjugate gradients may compute.
    """
    flat = y.flatten(-2) if isinstance(model, MultitaskGP) else y

    def mean(rows):
        return model.mean_module(rows).reshape(*flat.shape[:-1], -1)

    noisy = covariance(x, x) + torch.diag_embed(noise * torch.ones_like(flat))
    expected = torch.distributions.MultivariateNormal(mean(x), scale_tril=torch.linalg.cholesky(noisy)).log_prob(flat)
    actual = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y) * flat.shape[-1]
    assert_near(actual, expected, 1e-7)
    gradients = (torch.autograd.grad(value.sum(), list(model.parameters())) for value in (actual, expected))
    assert_near(*(torch.cat([part.flatten() for part in parts]) for parts in gradients), 1e-6)
    with torch.no_grad():
        posterior, cross = model.eval()(TEST), covariance(TEST, x)
        gain = torch.linalg.solve(noisy, cross.mT).mT
        assert_near(posterior.loc, mean(TEST) + (gain @ (flat - mean(x))[..., None])[..., 0], tolerance)
        assert_near(posterior.covariance_matrix, covariance(TEST, TEST) - gain @ cross.mT, tolerance)


def check_composition(form, composition, rows, batch=(), model_class=StockGP, tolerance=1e-6):
    shape = {"batch_shape": torch.Size(batch)}
    wave = KERNELS[form](**shape)
    speed = next(module for name, module in wave.named_modules() if name.endswith("wave_speed"))
    other = KERNELS["interpolated velocity"](speed=speed, **shape)
    parts = wave, RBFKernel(**shape), LinearKernel(**shape), ConstantKernel(**shape), other
    x, compose = random_inputs(rows), COMPOSITIONS[composition]
    y = torch.sin(5 * x[:, 3] + x[:, 0]).expand(*batch, -1)
    torch.manual_seed(0)
    likelihood, mean = gpytorch.likelihoods.GaussianLikelihood(**shape), gpytorch.means.LinearMean(4, **shape)
    model = perturbed(model_class(x, y, likelihood, compose(*parts), mean))
    used = set(model.modules())

    def covariance(a, b):
        return compose(*(part(a, b).to_dense() if part in used else None for part in parts))

    check(model, x, y, covariance, likelihood.noise, tolerance)


@pytest.mark.parametrize("composition", COMPOSITIONS)
@pytest.mark.parametrize("form", FORMS)
def test_small_models(form, composition):
    check_composition(form, composition, 30)


@pytest.mark.parametrize("composition", ["alone", "rbf + wave", "wave * linear", "wave + wave + linear"])
@pytest.mark.parametrize("form", FORMS)
def test_batches_of_models(form, composition):
    check_composition(form, composition, 30, (2,), ExactWaveGP)


@pytest.mark.parametrize(
    ("form", "composition", "batch"),
    [
        ("position", "wave + linear", ()),
        ("interpolated position", "alone", (2,)),
        ("matrix-free position", "wave * linear", ()),
        *(("interpolated position", name, ()) for name in ("rbf + wave", "wave + linear", "wave * rbf", "wave * wave")),
    ],
)
def test_above_gpytorchs_limit_for_cholesky(form, composition, batch):
    # The determinant is a random estimate unless log_prob is exact; the solves stay iterative.
    with (
        settings.fast_computations(True, False, True),
        settings.max_cholesky_size(800),
        settings.eval_cg_tolerance(1e-5),
    ):
        check_composition(form, composition, 810, batch, tolerance=1e-3)


class MultitaskGP(StockGP):
    def forward(self, x):
        return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


@pytest.mark.parametrize(
    ("form", "rows", "batch"),
    [*((form, 25, batch) for form in FORMS for batch in [(), (2,)]), (FORMS[0], 410, ()), (FORMS[1], 410, ())],
)
def test_multitask(form, rows, batch):
    torch.manual_seed(0)
    shape, x = {"batch_shape": torch.Size(batch)}, random_inputs(rows)
    y = torch.sin(5 * x[:, 2:]).expand(*batch, -1, -1)
    kernel = MultitaskKernel(ScaleKernel(KERNELS[form](**shape)), num_tasks=2)
    likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(2, **shape)
    mean = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(**shape), 2)
    model = perturbed(MultitaskGP(x, y, likelihood, kernel, mean))

    def covariance(a, b):
        data, tasks = kernel.data_covar_module(a, b).to_dense(), kernel.task_covar_module.covar_matrix.to_dense()
        return torch.einsum("...ij,...ab->...iajb", data, tasks).flatten(-4, -3).flatten(-2)

    with settings.fast_computations(), settings.max_cholesky_size(800), settings.eval_cg_tolerance(1e-5):
        check(model, x, y, covariance, (likelihood.task_noises + likelihood.noise).tile(rows), 1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_a_product_with_a_kernel_on_another_column(form):
    torch.manual_seed(0)
    wave, tasks = KERNELS[form](active_dims=[0, 1, 2, 3]), gpytorch.kernels.IndexKernel(2, active_dims=[4])
    labels = torch.arange(6) % 2
    actual = (wave * tasks).double()(torch.cat([TEST, labels[:, None]], 1)).to_dense()
    assert_near(actual, wave(TEST).to_dense() * tasks.covar_matrix.to_dense()[labels][:, labels], 1e-9)


@pytest.mark.parametrize("model_class", [StockGP, ExactWaveGP])
def test_predictions_build_no_matrix_of_test_rows(model_class, monkeypatch):
    monkeypatch.setattr(FeatureOperator, "to_dense", lambda _: pytest.fail("a lazy covariance was made dense"))
    x, likelihood = random_inputs(20), gpytorch.likelihoods.GaussianLikelihood()
    model = model_class(x, x[:, 0], likelihood, KERNELS["interpolated position"]()).double().eval()
    with torch.no_grad(), settings.min_variance(double_value=0):
        assert model(random_inputs(3000)).variance.max() > 0


@pytest.mark.parametrize("form", FORMS)
def test_the_variance_outside_the_shell_is_exactly_zero(form):
    x = random_inputs(20)
    model = ExactWaveGP(x, x[:, 0], covar_module=KERNELS[form]()).double().eval()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (model(x + 100).variance == 0).all()


@pytest.mark.parametrize("form", FORMS)
def test_small_signals_meet_no_absolute_noise_floor(form):
    def posterior(unit):
        kernel = ScaleKernel(KERNELS[form]()).double().initialize(outputscale=unit**2)
        result = ExactWaveGP(x, unit * x[:, 0], covar_module=kernel).eval()(TEST)
        return torch.stack([result.mean, result.stddev]) / unit

    x = random_inputs(20)
    assert_near(posterior(1e-7), posterior(1.0), 1e-6)
