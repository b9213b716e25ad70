"""A small flat phantom, and a quick image of it."""

from functools import cache

import gpytorch_wave as gw
from benchmarks.edge_phantoms import SPEED, phantom
from benchmarks.volume_baselines import relative_error

CASE = phantom("vessels", 0, cells=24, count=32)
TRUTH = CASE.truth.flatten()
POSITIONS, TIMES, TRACES = CASE.data.grid


def recorded(traces=TRACES, positions=POSITIONS, times=TIMES):
    return gw.SensorData.from_traces(positions, times, traces)


def image(data=CASE.data, **options):
    defaults = {"speed": SPEED, "region": CASE.region, "prior": "gaussian", "spacing": 6e-5}
    return gw.fit(data, ["volume"], **defaults | options)


@cache
def control():
    return image()


def values(result, points=CASE.points):
    return result.initial_position(points).mean


def error(result, points=CASE.points):
    return relative_error(values(result, points), TRUTH)
