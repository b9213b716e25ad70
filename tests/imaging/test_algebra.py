"""The parts of the image solver against dense formulas."""

import pytest
import torch

import gpytorch_wave as gw
from benchmarks.volume_phantoms import array
from gpytorch_wave.imaging.equations import Equations
from gpytorch_wave.imaging.lattice import Lattice
from gpytorch_wave.imaging.prior import Precision, Prior
from gpytorch_wave.imaging.rows import Rows
from gpytorch_wave.imaging.system import Physics, System, View
from gpytorch_wave.operators.bases.image import ImageBasis
from gpytorch_wave.operators.bases.response import through_response
from gpytorch_wave.operators.blobs.basis import BlobBasis, blob_geometry
from gpytorch_wave.operators.features import FeatureMap, combine

PRIOR = Prior(envelope=0.1, edges=0.3, quiet=0.2, floor=0.1, softness=0.0)
RESPONSE = torch.tensor([-0.031, 0.0, 0.07, 0.4]).double(), torch.tensor([0.5, -1.0, 0.8, 0.1]).double()


def normal(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def lattice(wide):
    half = torch.tensor([0.35, 0.2, 0.1]).double() * (torch.arange(3) < wide)
    return Lattice(torch.stack([-half, half]), 0.1)


def rows(dimensions):
    sensors = array("sphere", 7) * torch.tensor([1, 1, dimensions - 2])
    sensors[0] = 0.03 * (torch.arange(3) < 2)  # inside the region
    return gw.SensorData.from_traces(sensors, torch.linspace(0, 1.6, 90).double(), normal(7, 90).double())


def matrix(operator, grid):
    return operator(torch.eye(len(grid)).view(1, *grid.shape, -1)).flatten(0, -2).double()


@pytest.mark.parametrize("response", [None, RESPONSE])
@pytest.mark.parametrize("kind", ["position", "velocity"])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_products_match_the_exact_blobs(dimensions, kind, response):
    grid, data = lattice(2), rows(dimensions)
    view = View(Rows(data), grid, dimensions, 0.13)
    system, image = System(view, Physics(1.2, 0.1, 0.08, response, (kind,))), normal(1, *grid.shape, 2)
    height = view.height(0.08) * (1.2 / 0.13 if kind == "velocity" else 1)
    geometry = blob_geometry(grid.centers, *torch.tensor([0.08, 1.2]).double())
    blobs = FeatureMap(BlobBasis(kind, True, dimensions), geometry, torch.full((len(grid), 1), height).double())
    expected = combine([through_response(blobs.delayed(0.1), response)], data.inputs, image.flatten(0, -2))
    found, other = system.forward(image), normal(len(data), 2)
    assert (found - expected).norm() < 0.005 * expected.norm()
    assert (system.adjoint(other) * image).sum() == pytest.approx(float((found * other).sum()), rel=1e-3)


@pytest.mark.parametrize(("dimensions", "kind"), [(2, "position"), (3, "velocity")])
def test_many_rows_are_predicted_by_the_fast_products(monkeypatch, dimensions, kind):
    grid, x = lattice(2), rows(dimensions).inputs
    geometry = blob_geometry(grid.centers, *torch.tensor([0.08, 1.2]).double())
    blobs = FeatureMap(
        ImageBasis(kind, True, dimensions, (*grid.shape, 1)), geometry, 1e-30 * normal(len(grid), 1).double()
    ).delayed(0.1)
    exact = combine([blobs], x, normal(len(grid), 3))
    monkeypatch.setattr("gpytorch_wave.operators.bases.image._FEW_PAIRS", {2: 0, 3: 0})
    assert 0 < (combine([blobs], x, normal(len(grid), 3)) - exact).norm() < 0.005 * exact.norm()


@pytest.mark.parametrize("dimensions", [2, 3])
def test_an_image_on_a_grid_is_the_sum_of_its_blobs(dimensions):
    grid, line = lattice(dimensions), torch.linspace(-0.4, 0.3, 5).double()
    geometry, root = blob_geometry(grid.centers, *torch.tensor([0.08, 1.2]).double()), normal(len(grid), 1).double()
    x, weights = torch.cartesian_prod(line, line[1:], line, line.new_zeros(1))[3:], normal(len(grid), 2).double()
    basis = ImageBasis("position", True, dimensions, tuple(map(len, grid.axes)))
    expected = basis.features(x, geometry, root, False) @ weights
    torch.testing.assert_close(basis.combine(x, geometry, root, weights, False), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("wide", [1, 2, 3])
def test_the_precision_is_positive_definite_and_is_the_covariance_of_its_draws(wide):
    grid = lattice(wide)
    precision = Precision(grid, PRIOR, normal(1, *grid.shape, 1))
    dense = matrix(precision, grid)
    torch.testing.assert_close(dense, dense.T, atol=1e-5, rtol=1e-5)
    white = torch.linalg.solve(
        torch.linalg.cholesky(dense), precision.draw(8000, torch.Generator().manual_seed(0)).flatten(0, -2).double()
    )
    assert (white @ white.T / 8000 - torch.eye(len(grid))).abs().max() < 0.07


def test_an_edge_is_smoothed_along_itself_and_not_across():
    grid = Lattice(torch.tensor([[0, 0, 0], [2, 2, 0]]).double(), 0.1)
    step = (grid.centers[:, 0] > 0.95).float().view(1, *grid.shape, 1)
    cells = Precision(grid, PRIOR, 10 * step).cells[..., 0, 10, 10, 0]
    assert cells[1, 1] > 100 * cells[0, 0]


def test_solves_and_the_determinant():
    grid, data = lattice(3), rows(3)
    system = System(View(Rows(data), grid, 3, 0.1), Physics(1.2, 0.0, 0.07))
    equations = Equations(system, torch.full((len(data), 1), 30.0), Precision(grid, PRIOR, normal(1, *grid.shape, 1)))
    right, whole = normal(1, *grid.shape, 2), matrix(equations, grid)
    expected = torch.linalg.solve(whole, right.flatten(0, -2).double())
    assert (equations.solve(right.clone(), 80).flatten(0, -2) - expected).norm() < 1e-3 * expected.norm()
    probes = normal(1, *grid.shape, 12).sign().split(1, dim=-1)
    estimate = sum(equations.log_determinant(probe, 20) for probe in probes) / 12
    assert estimate == pytest.approx(float(whole.logdet() - matrix(equations.precision, grid).logdet()), rel=0.1)
