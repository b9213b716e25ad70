"""The solver for traces on one time grid, against the dense formula."""

import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import LinearKernel, ScaleKernel
from linear_operator import to_linear_operator

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.models.exact import gaussian_likelihood
from gpytorch_wave.operators.traces import NoisyTraceOperator, TraceGrid, TraceOperator
from tests.kernels.catalogue import KERNELS, RECORDING_KERNELS, SENSORS, assert_near, sensor_rows
from tests.references import dense_log_likelihood

ROWS = sensor_rows(280)[:-1]
ORDER = torch.randperm(len(ROWS), generator=torch.Generator().manual_seed(0))
ALL = RECORDING_KERNELS | {name: KERNELS[name] for name in ("diffuse", "interpolated pulse")}
SUMS = [
    ("signal",),
    ("background",),
    ("reverberation",),
    ("hum", "signal", "background", "reverberation", "diffuse", "interpolated pulse"),
]
pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_wave.SeparateSpeedsWarning")


def total_of(names):
    first, *others = (ScaleKernel(ALL[name]()) for name in names)
    return sum(others, first).double()


def dense(kernel, x):
    """In halves, which are too few rows for the grid."""
    return torch.cat([kernel(half, x).to_dense() for half in x.chunk(2)])


@pytest.mark.parametrize("rows", [ROWS, ROWS[ORDER], ROWS[ORDER[:810]]], ids=["traces", "shuffled", "gaps"])
def test_products_entries_and_gradients(rows):
    kernel = total_of(SUMS[-1])
    operator, matrix = kernel(rows).evaluate_kernel(), dense(kernel, rows)
    assert isinstance(operator, TraceOperator)
    assert_near(operator.to_dense(), matrix, 1e-8)
    assert_near(operator.diagonal(), matrix.diagonal(), 1e-8)
    assert_near(operator @ rows, matrix @ rows, 1e-8)
    slopes = (torch.autograd.grad((one @ rows).square().sum(), list(kernel.parameters())) for one in (operator, matrix))
    for found, expected in zip(*slopes, strict=True):
        assert_near(found, expected, 1e-5)


@pytest.mark.parametrize("names", SUMS, ids="+".join)
def test_the_likelihood_and_the_posterior(names):
    torch.manual_seed(0)
    kernel, x, noise = total_of(names), ROWS[ORDER], torch.tensor(0.01).double()
    matrix = dense(kernel, x).detach()
    noisy = matrix + noise * torch.eye(len(x))
    y = torch.linalg.cholesky(noisy) @ torch.randn(len(x)).double()
    model = gw.models.ExactWaveGP(x, y, gaussian_likelihood(noise.sqrt()), kernel)
    fast = settings.fast_computations(True, True, True)
    with torch.no_grad(), fast, settings.max_cholesky_size(800), settings.eval_cg_tolerance(1e-6):
        normal = model.likelihood(model(x))
        covariance = normal.lazy_covariance_matrix.evaluate_kernel()
        assert isinstance(covariance, NoisyTraceOperator)
        assert normal.log_prob(y).item() == pytest.approx(dense_log_likelihood(matrix, noise, y).item(), abs=6)

        solve, preconditioner, logdet = covariance._preconditioner()
        assert_near(solve(preconditioner @ x), x, 1e-7)
        assert logdet.item() == pytest.approx(preconditioner.to_dense().logdet().item())
        new = x[:5] + torch.tensor([0, 0, 0, 0.001])
        assert_near(model.eval()(new).mean, kernel(new, x).to_dense() @ torch.linalg.solve(noisy, y), 1e-3)


def test_it_still_solves_as_a_batch_or_in_a_further_sum():
    noisy = total_of(SUMS[1])(ROWS).evaluate_kernel().add_jitter(0.5)
    expected = torch.linalg.solve(noisy.to_dense(), ROWS)
    with torch.no_grad(), settings.min_preconditioning_size(0), settings.cg_tolerance(1e-6):
        assert_near(noisy.expand(2, -1, -1).solve(ROWS)[1], expected, 1e-4)
        assert_near((noisy + to_linear_operator(0 * noisy.to_dense())).solve(ROWS), expected, 1e-4)


def test_what_is_not_on_a_grid_or_not_stationary_is_dense():
    uneven = ROWS + torch.tensor([0, 0, 0, 1e-4]) * ROWS[:, 3:].square()
    assert TraceGrid.of(uneven, uneven) is None
    drift = kernels.BackgroundKernel(LinearKernel()).double()
    assert_near(drift(ROWS).to_dense(), dense(drift, ROWS), 1e-12)


def test_float32_labels_of_a_long_trace_lie_on_a_grid():
    x = gw.SensorData.from_traces(SENSORS.float(), torch.arange(20_000) / 44100, torch.zeros(3, 20_000)).inputs
    assert TraceGrid.of(x, x).is_full
