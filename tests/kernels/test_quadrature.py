import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from gpytorch_wave import kernels
from gpytorch_wave.kernels import quadrature
from tests.kernels.catalogue import KERNELS, assert_near, base, perturbed
from tests.references import random_inputs

CENTER = torch.tensor([0.4, 0.5, 0.6], dtype=torch.float64)
X = random_inputs(5)
X[0, :3], X[1, 3], X[2, 3] = CENTER, 0, -0.4
each_kind = pytest.mark.parametrize("kind", ["Position", "Velocity"])


class Given(gpytorch.kernels.Kernel):
    """A covariance on x, y, z that is a function of the two squared distances from the centre."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x1, x2, **_):
        return self.function((x1 - CENTER).square().sum(-1)[:, None], (x2 - CENTER).square().sum(-1))


def general(kind, prior, order=23):
    return getattr(kernels, f"Quadrature{kind}Kernel")(prior, speed=0.5, order=order).double()


@each_kind
@pytest.mark.parametrize(("nu", "tolerance"), [(None, 1e-6), (2.5, 1e-3), (1.5, 1e-2)])
def test_stationary_kernels_agree(kind, nu, tolerance):
    prior = base(0.5, nu).double()
    closed = getattr(kernels, f"Stationary{kind}Kernel")(prior, speed=0.5)
    assert_near(closed(X).to_dense(), general(kind, prior)(X).to_dense(), tolerance)


@each_kind
@pytest.mark.parametrize("wrap", [lambda k: k, kernels.ProfileInterpolationKernel, kernels.MatrixFreeKernel])
def test_radial_kernels_agree(kind, wrap):
    def initial(a, b):  # a velocity's base kernel is that of its antiderivative in r²
        return torch.exp(-2 * (a - b) ** 2) * (1 if kind == "Position" else 4 - 16 * (a - b) ** 2)

    prior = RBFKernel().double().initialize(lengthscale=0.5)
    radial = wrap(getattr(kernels, f"Radial{kind}Kernel")(prior, CENTER, speed=0.5))
    assert_near(radial(X).to_dense(), general(kind, Given(initial))(X).to_dense(), 1e-4)


def test_the_point_source_agrees():
    def mollifier(squared):
        return 3465 / (512 * torch.pi * 0.8**3) * (1 - squared / 0.64).clamp_min(0) ** 4

    expected = general("Velocity", Given(lambda a, b: mollifier(a) * mollifier(b)), 35)(X).to_dense()
    assert_near(kernels.PointSourceKernel(CENTER, 0.5, radius=0.8).double()(X).to_dense(), expected, 1e-4)


@each_kind
def test_linear_initial_conditions_do_not_spread(kind):
    prior = gpytorch.kernels.LinearKernel().double()
    expected = prior(X[:, :3]).to_dense() * (1 if kind == "Position" else X[:, 3:] * X[:, 3])
    assert_near(general(kind, prior, 3)(X).to_dense(), expected, 1e-7)


@pytest.mark.parametrize("diag", [False, True])
@pytest.mark.parametrize("budget", [20, 150])
def test_blocks_are_bounded_and_change_nothing(diag, budget, monkeypatch):
    kernel = perturbed(KERNELS["quadrature velocity"](batch_shape=torch.Size([2])))
    x, sizes, kept = X.clone().requires_grad_(), [], []

    def evaluate():
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
            value = kernel(x, diag=diag).to_dense()
        stored = sum(kept)
        return stored, value, torch.autograd.grad(value.square().sum(), [x, *kernel.parameters()])

    _, *whole = evaluate()
    kept.clear()
    monkeypatch.setattr(quadrature, "chunk_rows", lambda *_: budget)
    original = quadrature.evaluate_base
    monkeypatch.setattr(quadrature, "evaluate_base", lambda *a: sizes.append((v := original(*a)).numel()) or v)
    stored, *pieces = evaluate()
    torch.testing.assert_close(pieces, whole)
    assert max(sizes) <= 2 * budget and stored < 300


def test_a_coarse_rule_warns():
    with pytest.warns(UserWarning, match="does not resolve"):
        general("Velocity", base(0.05), 5)(X).to_dense()


def test_bad_arguments_name_their_cause():
    with pytest.raises(ValueError, match="Lebedev"):
        general("Velocity", RBFKernel(), 4)
    with pytest.raises(ValueError, match="too rough"):
        general("Position", MaternKernel(0.5))
