"""Traces that are condensed to runs give what their rows give one by one."""

import gpytorch
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.operators import statistics as module
from gpytorch_wave.operators.splines import trace_runs
from gpytorch_wave.scene.background import Background
from gpytorch_wave.scene.media import Uniform
from gpytorch_wave.scene.scene import Scene
from gpytorch_wave.scene.sensors import Sensors
from gpytorch_wave.scene.sources import KINDS
from tests.kernels.catalogue import KERNELS, assert_near
from tests.references import StockGP
from tests.scenes import BUMP, SHELL, record, scattered

SENSORS = torch.vstack(
    [scattered(4), torch.tensor([BUMP.center], dtype=torch.float64) + 0.03]
)  # one is inside the source
DATA = record([BUMP, SHELL], SENSORS, times=torch.linspace(-0.1, 0.9, 6001, dtype=torch.float64))


@pytest.fixture
def condensations(monkeypatch):
    found = []
    monkeypatch.setattr(module, "condensed", lambda *a: found.append(trace_runs.condensed(*a)) or found[-1])
    return found


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 16, 333])
def test_a_run_sums_polynomials_exactly(size):
    y, s = torch.randn(size + 21, 1, dtype=torch.float64), torch.arange(size).double() - (size - 1) / 2
    nodes, counts = trace_runs._gauss_rule(torch.tensor([size]).double())
    sums = trace_runs._at_nodes(trace_runs._moments(y, torch.tensor([0, 13, 13 + size, len(y)]))[:, 1:2], nodes)[..., 0]
    for k in range(7):
        assert float((counts * nodes**k).sum()) == pytest.approx(float((s**k).sum()), abs=1e-12 * size ** (k + 1))
    for k in range(4):
        assert float((sums * nodes**k).sum()) == pytest.approx(float(y[13:-8, 0] @ s**k), abs=1e-10 * size**k)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("layout", ["plain", "weighted", "gaps", "chunks"])
def test_values_gradients_and_curvature_agree(causal, layout, condensations, monkeypatch):
    parts = tuple(KINDS[one.kind](one.center, 0.25, 0.08, 0.1, cells=24) for one in (BUMP, SHELL))
    scene, x, y = (
        Scene(parts, Uniform(1.48), Sensors(), Background(0.02), 0.0, causal),
        DATA.inputs,
        DATA.values[:, None],
    )
    precision = (1.0 + DATA.sensor_index[:, None] * (layout == "weighted")).double()
    if layout == "gaps":
        x, y, precision = (one[torch.arange(len(x)) % 2500 > 7] for one in (x, y, precision))
    if layout == "chunks":
        monkeypatch.setattr(module, "chunk_rows", lambda *_: 17_001)

    def derivatives(order):
        vector, targets = (
            torch.tensor(scene.vector(), requires_grad=True),
            y.clone().requires_grad_(layout != "plain"),
        )
        sums = module.statistics(scene.maps(x.device, vector), x[order], targets[order], precision[order])
        value = sums.with_noise((2 * vector[2]).exp()).log_likelihood()
        slopes = torch.autograd.grad(value, [vector, targets][: 1 + targets.requires_grad], create_graph=True)
        return value, *slopes, torch.autograd.grad(slopes[0].square().sum(), vector)[0]

    expected = derivatives(torch.randperm(len(x)))
    assert not any(condensations)
    condensations.clear()
    for actual, wanted in zip(derivatives(slice(None)), expected, strict=True):
        assert_near(actual, wanted, 1e-8)
    assert len(condensations[0].as_rows().x) < len(x) / 4


def test_uneven_times_take_the_general_path(condensations):
    x = DATA.inputs.clone()
    x[:, 3] += 1e-9 * torch.randn(len(x), dtype=x.dtype)
    module.statistics(KERNELS["interpolated position"]().double().feature_maps(x), x, DATA.values[:, None])
    assert condensations == [None]


def test_a_stock_model_follows_every_change_of_its_rows(condensations):
    x, y = DATA.inputs.clone(), DATA.values.clone()
    model = StockGP(x, y, gpytorch.likelihoods.GaussianLikelihood(), KERNELS["interpolated position"]()).double()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

    def check():
        (inputs,), targets, order = model.train_inputs, model.train_targets, torch.randperm(len(x))
        other = gw.models.ExactWaveGP(inputs[order], targets[order], model.likelihood, model.covar_module)
        expected = gpytorch.mlls.ExactMarginalLogLikelihood(other.likelihood, other)(
            other(inputs[order]), targets[order]
        )
        condensations.clear()
        assert_near(mll(model(inputs), targets), expected, 1e-10)
        assert condensations[0] is not None

    check()
    y.numpy()[1000:4000] *= -3  # which torch does not notice
    check()
    x.data[:6001, 0] += 0.1
    x.numpy()[9000, 3] += 0.2
    check()
    model.set_train_data(x.flip(1).flip(1) * 0.9, 2 * y)
    check()
