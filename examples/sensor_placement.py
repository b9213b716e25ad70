"""Find a source with a few pilot sensors, then let the fit say where the next ones go."""

import argparse

import torch

import gpytorch_wave as gw
from gpytorch_wave.botorch import place_sensors
from gpytorch_wave.simulation import RadialSource, bump, exact_solution, latin_hypercube
from gpytorch_wave.simulation.sources import initial_value

SOURCE = RadialSource("position", (0.6, 0.35, 0.5), bump(0.15, 1.0), 0.15)
SPEED, NOISE, STANDOFF, PILOTS = 1.5, 0.01, 0.2, 6
BOX = ((0, 0, 0), (1, 1, 1))
TIMES = torch.linspace(0, 0.8, 80, dtype=torch.float64)


def record(positions):
    """The experiment: one noisy trace for each position."""
    inputs = gw.SensorData.from_traces(positions, TIMES, torch.zeros(len(positions), len(TIMES))).inputs
    field = exact_solution(SOURCE, inputs, SPEED).view(len(positions), -1)
    return field + NOISE * torch.randn_like(field)


def fit_and_report(label, positions, traces):
    result = gw.fit(gw.SensorData.from_traces(positions, TIMES, traces), ["position"], progress=False)
    axis, center = torch.linspace(-0.2, 0.2, 21, dtype=torch.float64), torch.tensor(SOURCE.center)
    points = center + torch.cartesian_prod(axis, axis, axis)
    error = gw.metrics.relative_error(result.initial_position(points).mean, initial_value([SOURCE], "position", points))
    miss = (result.sources[0].center - center).norm()
    print(f"{len(positions):>3} sensors, {label:<16} u0 error {error:6.1%}, centre off by {miss:.4f}")
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one round of two sensors, and no comparison")
    quick = parser.parse_args().quick
    torch.manual_seed(0)

    positions = latin_hypercube(PILOTS, BOX)
    traces = record(positions)
    result = fit_and_report("pilot", positions, traces)
    for count in (2,) if quick else (3, 3):
        added = place_sensors(result, count, times=TIMES, region=BOX, standoff=STANDOFF, occupied=positions)
        positions, traces = torch.cat([positions, added]), torch.cat([traces, record(added)])
        result = fit_and_report("chosen", positions, traces)
    if not quick:
        spread = latin_hypercube(2 * len(positions), BOX)
        fit_and_report("Latin hypercube", spread, record(spread))


if __name__ == "__main__":
    main()
