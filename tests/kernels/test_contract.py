"""What every kernel promises."""

import copy
import pickle
import unittest

import gpytorch
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import LogNormalPrior, NormalPrior
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

from gpytorch_wave import kernels
from gpytorch_wave.kernels.base import WaveKernel
from tests.kernels.catalogue import KERNELS, PLACE, RECORDING_KERNELS, assert_near, base, perturbed
from tests.references import StockGP, random_inputs

each_kernel = pytest.mark.parametrize("name", KERNELS)
X, OTHER = random_inputs(12), random_inputs(7, seed=1)


def dense(kernel, *inputs):
    return kernel(*inputs).to_dense()


def inner(kernel):
    return next(module for module in kernel.modules() if isinstance(module, WaveKernel))


class FourColumns(BaseKernelTestCase):
    def setUp(self):
        torch.manual_seed(0)

    def create_kernel_no_ard(self, **kwargs):
        return KERNELS[self.name](**kwargs)

    def create_data_no_batch(self):
        return torch.rand(20, 10)

    def create_data_single_batch(self):
        return torch.rand(2, 3, 4)

    def create_data_double_batch(self):
        return torch.rand(3, 2, 10, 4)

    def test_active_dims_range(self):
        x, kernel = self.create_data_no_batch(), self.create_kernel_no_ard(active_dims=list(range(3, 7)))
        self.assertAllClose(dense(kernel, x), dense(self.create_kernel_no_ard(), x[:, 3:7]))


@each_kernel
def test_gpytorchs_own_contract(name):
    case = type("Case", (FourColumns, unittest.TestCase), {"name": name})
    suite = unittest.defaultTestLoader.loadTestsFromTestCase(case)
    assert suite.countTestCases() >= 13
    suite.debug()


def test_the_catalogue_holds_every_kernel():
    listed = {type(build()).__name__ for build in KERNELS.values()}
    listed |= {type(build()).__name__ for build in RECORDING_KERNELS.values()}
    assert listed == {name for name in kernels.__all__ if name.endswith("Kernel") and "Volume" not in name}


@each_kernel
def test_gradients_in_parameters_and_inputs(name):
    kernel, x = perturbed(KERNELS[name]()), X[:5].clone().requires_grad_()

    def outputs(*_):  # gradcheck moves the tensors in place
        return kernel(x, OTHER) @ OTHER[:, :1], kernel(x, diag=True), dense(kernel, x)[0]

    step = 1e-3 if name == "quadrature position" else 1e-5  # which is itself a difference
    assert torch.autograd.gradcheck(outputs, (x, *kernel.parameters()), eps=step, atol=1e-5, rtol=2e-3, fast_mode=True)


@each_kernel
@pytest.mark.parametrize("seed", range(2))
def test_symmetric_and_positive_semidefinite(name, seed):
    x = random_inputs(40, seed)
    x[:10, :3], x[10:15, 3], x[15] = x[0, :3].clone(), 0, x[16]
    kernel = perturbed(KERNELS[name](), seed)
    matrix = dense(kernel, x)
    assert_near(matrix.T, matrix, 1e-7)
    assert_near(dense(kernel, x[:9], x), matrix[:9], 1e-7)
    eigenvalues = torch.linalg.eigvalsh(matrix)
    assert eigenvalues[0] > -1e-8 * eigenvalues[-1]


@each_kernel
def test_solves_the_wave_equation(name):
    quadrature = name.startswith("quadrature")
    kernel = perturbed(KERNELS[name](**({"order": 11} if quadrature else {})))
    steps = (2e-2 if quadrature else 1e-4) * torch.eye(4, dtype=torch.float64)
    middle = dense(kernel, X, OTHER)
    curvature = [dense(kernel, X + step, OTHER) + dense(kernel, X - step, OTHER) - 2 * middle for step in steps]
    assert_near(sum(curvature[:3]), curvature[3] / inner(kernel).speed ** 2, 2e-3)


@each_kernel
def test_the_diagonal_pairs_different_rows(name):
    kernel = perturbed(KERNELS[name]())
    assert_near(kernel(X[:7], OTHER, diag=True), dense(kernel, X[:7], OTHER).diagonal(), 1e-7)


@each_kernel
def test_no_rows(name):
    kernel = perturbed(KERNELS[name]())
    assert dense(kernel, X[:0], OTHER).shape == (0, 7)
    assert dense(kernel, X, OTHER[:0]).shape == (12, 0)


@each_kernel
def test_batches_index_and_expand(name):
    columns = [4, 2, 1, 0]
    kernel = perturbed(KERNELS[name](batch_shape=torch.Size([2]), active_dims=columns))
    x = torch.zeros(12, 5, dtype=torch.float64).index_copy(1, torch.tensor(columns), X)
    whole = dense(kernel, x)
    assert not torch.allclose(whole[0], whole[1])
    for k in range(2):
        member = KERNELS[name]().double()
        for mine, theirs in zip(member.parameters(), kernel.parameters(), strict=True):
            mine.data = theirs.data[k]
        for actual in (whole[k], dense(kernel[k], x), kernel(x)[k].to_dense()):
            assert_near(actual, dense(member, X), 1e-6)
    assert_near(kernel(x, diag=True), whole.diagonal(dim1=-2, dim2=-1), 1e-7)

    wide = kernel.expand_batch(torch.Size([3, 2]))
    assert_near(dense(wide, x), whole.expand(3, -1, -1, -1), 1e-7)
    assert_near(dense(kernel[0].expand_batch(3), x), whole[0].expand(3, -1, -1), 1e-6)
    inner(wide).speed = torch.linspace(0.4, 0.6, 6).view(3, 2)
    assert_near(dense(kernel, x), whole, 0)
    with pytest.raises((ValueError, RuntimeError)):
        kernel.expand_batch(3)


@each_kernel
@pytest.mark.parametrize("batched", ["speed", "the rest"])
def test_a_shared_speed_may_have_its_own_batch(name, batched):
    speed = kernels.WaveSpeed([0.4, 0.6] if batched == "speed" else 0.5)
    kernel = perturbed(KERNELS[name](speed=speed, batch_shape=torch.Size([] if batched == "speed" else [2])))
    whole = dense(kernel, X)
    assert_near(dense(kernel[1], X), whole[1], 1e-6)
    assert_near(kernel(X, diag=True), whole.diagonal(dim1=-2, dim2=-1), 1e-7)


def with_priors(name, **kwargs):
    priors = {"speed_prior": LogNormalPrior(-0.7, 0.1)}
    if hasattr(inner(KERNELS[name]()), "center"):
        priors["radius_prior"] = LogNormalPrior(-0.5, 0.1)
        priors["center_prior"] = NormalPrior(torch.tensor(PLACE["center"]), 0.1)
    return KERNELS[name](**priors, **kwargs), priors


@each_kernel
def test_priors_enter_the_objective_and_can_be_sampled(name):
    def objective(kernel):
        model = StockGP(X, X[:, 0], gpytorch.likelihoods.GaussianLikelihood(), kernel).double()
        return gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), X[:, 0]) * len(X)

    kernel, priors = with_priors(name)
    gain, owner = objective(kernel) - objective(KERNELS[name]()), inner(kernel)
    expected = sum(prior.log_prob(getattr(owner, key[:-6])).sum() for key, prior in priors.items())
    torch.testing.assert_close(gain, expected)
    for key, prior in priors.items():
        torch.manual_seed(1)
        owner.sample_from_prior(key)
        torch.manual_seed(1)
        torch.testing.assert_close(getattr(owner, key[:-6]), prior.sample(), check_dtype=False)


@each_kernel
def test_constraints_hold(name):
    bounds = {"speed": (0.4, 0.7)}
    if hasattr(inner(KERNELS[name]()), "center"):
        bounds |= {"radius": (0.5, 0.9), "center": (0.1, 0.8)}
    kernel = KERNELS[name](**{f"{key}_constraint": Interval(*pair) for key, pair in bounds.items()})
    assert_near(dense(kernel, X), dense(KERNELS[name](), X), 1e-4)
    for parameter in kernel.parameters():
        parameter.data += 50
    for key, (_, high) in bounds.items():
        assert (getattr(inner(kernel), key) - high).abs().max() < 1e-6
        with pytest.raises(ValueError, match=f"{key} must lie between"):
            setattr(inner(kernel), key, 2.0)


@each_kernel
def test_initialize_sets_values_by_name(name):
    kernel = inner(KERNELS[name]()).initialize(speed=0.7)
    assert kernel.speed.item() == pytest.approx(0.7)


@each_kernel
def test_float32_follows_float64(name):
    single = KERNELS[name]()
    matrix = dense(single, X.float())
    assert matrix.dtype == single(X.float(), diag=True).dtype == (single(X.float()) @ X.float()).dtype == torch.float32
    assert_near(matrix.double(), dense(KERNELS[name]().double(), X), 1e-4)
    matrix.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in single.parameters())


@each_kernel
def test_tensors_follow_the_inputs_device(name):
    kernel = perturbed(KERNELS[name]())
    expected = kernel(X) @ X
    with torch.device("meta"):
        assert_near(kernel(X) @ X, expected, 1e-12)


@each_kernel
def test_state_dict_pickle_and_deepcopy(name):
    kernel = perturbed(with_priors(name)[0])
    expected = dense(kernel, X)
    expected.sum().backward()
    loaded = with_priors(name)[0].double()
    loaded.load_state_dict(kernel.state_dict())
    copies = [loaded, pickle.loads(pickle.dumps(kernel)), copy.deepcopy(kernel)]
    inner(kernel).speed = 0.9
    for one in copies:
        assert_near(dense(one, X), expected, 1e-12)
        inner(one).sample_from_prior("speed_prior")
    assert inner(kernel).speed.item() == pytest.approx(0.9)


@each_kernel
def test_inputs_are_checked_behind_a_scale_kernel(name):
    kernel = ScaleKernel(KERNELS[name]()).double()
    with pytest.raises(ValueError, match="columns x, y, z, t"):
        dense(kernel, X[:, :3])
    with pytest.raises(ValueError, match="NaN"):
        dense(kernel, X * torch.nan)


@each_kernel
def test_no_kernel_claims_to_be_stationary(name):
    # None is stationary in time, and GPyTorch's grid kernels would trust the claim.
    assert not ScaleKernel(KERNELS[name]()).is_stationary


@each_kernel
def test_gradients_are_finite_at_the_centre_and_at_time_zero(name):
    kernel = KERNELS[name]().double()
    center = getattr(inner(kernel), "center", X[0, :3]).detach()
    x = torch.cat([center.expand(4, 3), X.new_tensor([[0], [0], [0.2], [-0.2]])], 1).requires_grad_()
    gradients = torch.autograd.grad(dense(kernel, x).sum(), [x, *kernel.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_a_batched_sum_keeps_its_one_speed():
    batch = {"batch_shape": torch.Size([2])}
    total = perturbed(KERNELS["position"](**batch) + KERNELS["interpolated velocity"](**batch))
    whole = dense(total, X)
    for part, expected in ((total[1], whole[1]), (total.expand_batch(torch.Size([3, 2])), whole.expand(3, 2, 12, 12))):
        assert_near(dense(part, X), expected, 1e-6)
        assert sum("raw_speed" in name for name, _ in part.named_parameters()) == 1


def test_a_matrix_free_batch_takes_a_nested_base_kernel():
    batch = {"batch_shape": torch.Size([2])}
    kernel = perturbed(kernels.StationaryVelocityKernel(ScaleKernel(base(0.4, **batch) + base(0.7), **batch)))
    assert_near(kernels.MatrixFreeKernel(kernel)(X) @ X, kernel(X) @ X, 1e-9)


@pytest.mark.parametrize("wrapper", [kernels.ProfileInterpolationKernel, kernels.MatrixFreeKernel])
def test_a_wrapper_takes_its_own_batch_and_columns(wrapper):
    kernel = perturbed(KERNELS["position"]())
    wrapped, expected = (
        wrapper(kernel, batch_shape=torch.Size([2]), active_dims=[3, 2, 1, 0]),
        dense(wrapper(kernel), X),
    )
    assert_near(dense(wrapped, X.flip(-1)), expected.expand(2, -1, -1), 1e-9)
    assert_near(dense(wrapped[1], X.flip(-1)), expected, 1e-9)
    assert_near(wrapped(X.flip(-1), diag=True), expected.diagonal().expand(2, -1), 1e-9)


def test_a_batch_may_come_from_the_base_kernel_alone():
    prior = perturbed(base(0.4, batch_shape=torch.Size([2])))
    kernel = kernels.StationaryPositionKernel(prior, speed=0.5)
    assert_near(dense(kernel[1], X), dense(kernel, X)[1], 1e-12)
    assert len(list(kernel[1].parameters())) == len(list(kernel.parameters()))
