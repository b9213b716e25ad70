"""Public recordings, against the reference values that docs/benchmarks.md gives."""

import math

import gpytorch_wave as gw
from benchmarks.recordings import dechorate, line_array, two_discs
from tests.scenes import warns


def test_line_array(outside_data):
    result = line_array(outside_data / "measured")
    x, y, z = result.sources[0].center.tolist()
    assert abs(result.speed / 343.5 - 1) < 0.01 and math.dist((x, math.hypot(y, z)), (-0.57, 1.49)) < 0.05
    assert warns(result, "angle")


def test_the_echoes_at_a_line_array_are_no_sources(outside_data):
    data = gw.read(outside_data / "measured/line_array.mat", positions="line:0.03", axes="time,sensors")
    (source,) = gw.fit(data.window(None, 99 / 11250)).sources
    assert abs(source.center[0] + 0.57) < 0.05


def test_two_discs_from_sixteen_angles(outside_data):
    centers = [source.center[:2].tolist() for source in two_discs(outside_data / "measured", 32).sources]
    for reference in ((2.24e-3, 0.37e-3), (2.40e-3, -4.25e-3)):
        assert min(math.dist(reference, center) for center in centers) < 0.25e-3


def test_a_loudspeaker_in_a_room_with_three_inverted_channels(outside_data):
    result, miss, score = dechorate(outside_data / "measured")
    assert miss < 0.2 and score < 3 and warns(result, "0, 1, 4 are inverted")
