import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel

from gpytorch_wave import SeparateSpeedsWarning, SlowPathWarning, kernels
from gpytorch_wave.models import ExactWaveGP
from gpytorch_wave.operators import matrix_free
from tests.kernels.catalogue import KERNELS, assert_near, perturbed
from tests.references import StockGP, random_inputs


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(matrix_free, "chunk_rows", lambda *_: 16**2)


@pytest.mark.parametrize("name", ["position", "stationary position"])
@pytest.mark.parametrize("rows", ["fixed", "learned", "other"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_products_and_gradients_equal_the_dense_ones(name, rows, batch, small_tiles):
    kernel = KERNELS[name](batch_shape=torch.Size(batch))
    dense, lazy = perturbed(ScaleKernel(kernel)), ScaleKernel(kernels.MatrixFreeKernel(kernel)).double()
    lazy.raw_outputscale = dense.raw_outputscale
    x1 = random_inputs(30).requires_grad_(rows != "fixed")
    x2 = random_inputs(20, seed=1).requires_grad_() if rows == "other" else x1
    rhs = random_inputs(2 * len(x2), seed=2).view(2, 1, -1, 4).requires_grad_()
    leaves = [tensor for tensor in (x1, x2, rhs, *dense.parameters()) if tensor.requires_grad]

    def results(product):
        return product, torch.autograd.grad(product.sin().sum(), leaves)

    expected = results(dense(x1, x2).to_dense() @ rhs)
    torch.testing.assert_close(results(lazy(x1, x2) @ rhs), expected)
    torch.testing.assert_close(results(lazy(x1, x2).evaluate_kernel()._matmul(rhs)), expected)


def test_indexing_equals_the_dense_matrix():
    kernel, x = perturbed(KERNELS["position"](batch_shape=torch.Size([2]))), random_inputs(60).view(3, 1, 20, 4)
    operator, matrix = kernels.MatrixFreeKernel(kernel)(x).evaluate_kernel(), kernel(x).to_dense()
    index = torch.tensor([1, 0, 1])
    for at in [(2, 1), (..., slice(3, 9), slice(None)), (index, index, index + 4, index + 7), (..., index, 5)]:
        assert_near(operator[at].to_dense(), matrix[at], 1e-9)
    assert_near(operator.transpose(0, 1).to_dense(), matrix.transpose(0, 1), 1e-9)
    assert_near((operator * -2).sum(0).to_dense(), -2 * matrix.sum(0), 1e-9)


def test_only_small_tiles_inside_the_shell_are_computed(small_tiles, monkeypatch):
    kernel, x, seen = KERNELS["position"](radius=0.15).double(), random_inputs(200), []
    original = type(kernel)._covariance

    def recording(self, x1, x2, diag):
        seen.extend([x1, x2])
        return original(self, x1, x2, diag)

    monkeypatch.setattr(type(kernel), "_covariance", recording)
    (kernels.MatrixFreeKernel(kernel)(x) @ x[:, 0]).sum().backward()
    assert not kernel.in_support(x).all()
    assert seen and all(len(rows) <= 16 and kernel.in_support(rows).all() for rows in seen)


def test_rows_all_outside_the_shell_give_zeros():
    kernel, x = KERNELS["matrix-free position"]().double(), random_inputs(5) + 100
    product = kernel(x) @ x
    product.sum().backward()
    assert (product == 0).all() and (kernel.wave_kernel.raw_center.grad == 0).all()


@pytest.mark.parametrize("model_class", [StockGP, ExactWaveGP])
def test_conjugate_gradients_in_an_exact_gp(model_class, monkeypatch):
    kernel, x, test = KERNELS["position"](), random_inputs(150), random_inputs(6, seed=1)
    y, original = torch.sin(5 * x[:, 3]), matrix_free.MatrixFreeOperator.to_dense

    def never_square(self):
        assert min(self.shape) < len(x)
        return original(self)

    def run(covariance):
        torch.manual_seed(0)
        model = model_class(x, y, gpytorch.likelihoods.GaussianLikelihood(), ScaleKernel(covariance)).double()
        value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
        gradients = torch.autograd.grad(value, list(model.parameters()))
        posterior = model.eval()(test)
        return value, gradients, posterior.mean, posterior.variance

    monkeypatch.setattr(matrix_free.MatrixFreeOperator, "to_dense", never_square)
    settings = gpytorch.settings
    with (
        settings.fast_computations(),
        settings.max_cholesky_size(0),
        settings.min_preconditioning_size(0),
        settings.cg_tolerance(1e-5),
        settings.eval_cg_tolerance(1e-5),
        settings.max_eager_kernel_size(0),
    ):
        lazy, dense = run(kernels.MatrixFreeKernel(kernel)), run(kernel)
    torch.testing.assert_close(lazy, dense, rtol=1e-4, atol=1e-5)


def test_turning_dense_warns():
    with pytest.warns(SlowPathWarning, match="n×n"), torch.no_grad():
        KERNELS["matrix-free position"]()(random_inputs(801).float()).to_dense()


def test_an_approximate_root_warns():
    product = gpytorch.kernels.LinearKernel() * KERNELS["matrix-free position"](radius=0.05)
    with gpytorch.settings.max_root_decomposition_size(3), pytest.warns(SlowPathWarning, match="Lanczos"):
        product.double()(random_inputs(801)).evaluate_kernel()


def test_two_speeds_warn():
    total = ScaleKernel(KERNELS["matrix-free position"]()) + ScaleKernel(KERNELS["matrix-free stationary"]())
    with pytest.warns(SeparateSpeedsWarning):
        total(random_inputs(5).float()).to_dense()


def test_kernels_without_a_closed_form_are_refused():
    for kernel in (KERNELS["point"](), ScaleKernel(KERNELS["position"]())):
        with pytest.raises(TypeError, match="closed-form"):
            kernels.MatrixFreeKernel(kernel)
    with pytest.raises(ValueError, match="no closed form"):
        kernels.MatrixFreeKernel(KERNELS["velocity in r"]())
