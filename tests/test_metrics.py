import math

import pytest
import torch

from gpytorch_wave.metrics import relative_error, wave_error_bound
from gpytorch_wave.simulation import RadialSource, bump, exact_solution


def test_relative_errors_by_hand():
    errors = [relative_error([3, 0, 1], [3, 4, 0], p) for p in (1, 2, math.inf)]
    assert errors == pytest.approx([5 / 7, 17**0.5 / 5, 1])
    with pytest.raises(ValueError, match="zero everywhere"):
        relative_error([1], [0])
    with pytest.raises(ValueError, match="differ in shape"):
        relative_error([1, 2], [[1], [2]])


@pytest.mark.parametrize("p", [1, 2, math.inf])
@pytest.mark.parametrize("kind", ["position", "velocity"])
def test_the_bound_holds_and_starts_tight(kind, p):
    line, times = torch.linspace(-1, 1, 41, dtype=torch.float64), [0.002, -0.1, 0.25]
    points, source = torch.cartesian_prod(line, line, line), RadialSource(kind, (0, 0, 0), bump(0.45), 0.45)
    errors = [source(points).view(41, 41, 41) * (kind == own) for own in ("position", "velocity")]
    bounds = wave_error_bound(*errors, spacing=0.05, speed=2.0, times=times, p=p)
    fields = [exact_solution(source, torch.nn.functional.pad(points, (0, 1), value=t), 2.0) for t in times]
    norms = torch.stack([field.norm(p) * 0.05 ** (3 / p) for field in fields])
    assert (norms <= bounds * (1 + 1e-4)).all() and norms[0] > 0.95 * bounds[0]
