import math

import pytest
import torch
from scipy.integrate import quad

from gpytorch_wave.simulation import RadialSource, exact_solution, paper_case


def kirchhoff(kind, r, t, speed):
    """The wave of exp(-r²), from its means over spheres about the observer."""

    def integrand(cosine):
        reach = speed * t
        value = math.exp(-(r**2 + reach**2 + 2 * r * reach * cosine))
        return t * value if kind == "velocity" else value * (1 - 2 * reach * (reach + r * cosine))

    return quad(integrand, -1, 1, epsabs=1e-13)[0] / 2


@pytest.mark.parametrize("kind", ["position", "velocity"])
@pytest.mark.parametrize("unit", [1.0, 1e-4])
def test_matches_kirchhoffs_formula_at_the_centre_and_at_all_times(kind, unit):
    source = RadialSource(kind, (0, unit, 0), lambda r: torch.exp(-((r / unit) ** 2)), 7 * unit)
    places = [(r, t) for r in (0, 1e-12, 5e-6, 1e-5, 1e-3, 0.7, 3) for t in (-1.1, 0, 1e-7, 0.4, 1.5, 9)]
    field = exact_solution([source], [[r * unit, unit, 0, t] for r, t in places], 2 * unit)
    assert field.tolist() == pytest.approx([kirchhoff(kind, r, t, 2) for r, t in places], abs=1e-9)


def test_starts_from_the_initial_conditions_across_chunks():
    case = paper_case("mix")
    points = torch.rand(70_000, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def at(t):
        return exact_solution(case.sources, torch.nn.functional.pad(points, (0, 1), value=t), case.speed)

    torch.testing.assert_close(at(0), case.initial_position(points))
    torch.testing.assert_close((at(1e-5) - at(-1e-5)) / 2e-5, case.initial_velocity(points), atol=1e-4, rtol=0)


def test_follows_the_dtype_and_refuses_a_bad_speed():
    sources = paper_case("mix").sources
    assert exact_solution(sources, torch.ones(2, 4), 0.5).dtype == torch.float32
    with pytest.raises(ValueError, match="speed"):
        exact_solution(sources, torch.ones(2, 4), 0)
