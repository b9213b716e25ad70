"""Fits between walls."""

from functools import cache

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from benchmarks.room_cases import simulated
from gpytorch_wave.results.doubts import codes
from gpytorch_wave.scene.media.walls import checked_walls, room_size
from tests.rooms.hall import BOX, FACTORS, SOURCE, SPEED, coverage, error, record, scattered, z_score
from tests.scenes import BUMP
from tests.scenes import SPEED as SLOW
from tests.scenes import record as radial_record

WALLS, ELSEWHERE = gw.Wall.box(*BOX), record(scattered(6, 1), 130)


@cache
def misplaced():
    walls = gw.Wall.box(*(BOX + 0.01 * np.array([[1, -1, 1], [1, 1, -1]])))
    return gw.fit(record(scattered(8), 130, 0.005), ["pulse"], walls=walls, delay=None)


def test_walls_source_and_speed_are_found_and_predict_other_places():
    result = misplaced()
    assert result.warnings == [] and result.posterior.field is None
    assert error(result, ELSEWHERE) < -33 and z_score(result) < 3.5 and result.sources[0].center_stderr.max() < 1e-3
    assert abs(result.speed - SPEED) < 3.5 * result.speed_stderr < 0.2
    for index, (wall, factor) in enumerate(zip(result.walls, FACTORS, strict=True)):
        assert abs(wall.point[index // 2] - BOX[index % 2, index // 2]) < 4 * wall.offset_stderr < 4e-3
        assert abs(wall.reflection - factor) < 4 * wall.reflection_stderr < 0.05
    assert 0.9 < coverage(result, record(scattered(6, 1), 130, 0.005, seed=1)) < 0.98


def test_a_saved_fit_holds_the_walls_and_its_model_predicts_alike(tmp_path):
    result, x = misplaced(), ELSEWHERE.inputs[::5]
    result.save(tmp_path / "fit.npz")
    loaded = gw.load(tmp_path / "fit.npz")
    assert loaded.walls == result.walls and all(map(torch.equal, loaded.predict(x), result.predict(x)))
    torch.testing.assert_close(loaded.model(x).mean, result.predict(x).mean)
    assert error(loaded.update(ELSEWHERE), ELSEWHERE) < error(result, ELSEWHERE)
    assert (loaded.sample(2)(x) - result.predict(x).mean).abs().max() < 0.02
    with pytest.raises(ValueError, match="outside the walls"):
        loaded.predict([[4.0, 1, 1, 0.01]])


@pytest.mark.parametrize(
    "sensors", [scattered(3, 2), scattered(6, 3, (1.5, 0.3, 1.3), (2.8, 2.3, 1.3))], ids=["3", "flat"]
)
def test_echoes_locate_what_direct_waves_cannot(sensors):
    result = gw.fit(record(sensors, 130, 0.005), ["pulse"], walls=WALLS, speed=SPEED, delay=None)
    assert result.warnings == [] and z_score(result) < 4 and result.sources[0].center_stderr.max() < 3e-3


def test_a_wall_across_a_flat_array_leaves_its_mirror_image():
    data = record(scattered(7, 0, (1.5, 0.3, 1), (2.8, 2.3, 1)), 110, 0.005, factors=(0.8, 0, 0, 0, 0, 0))
    result = gw.fit(data, ["pulse"], walls=WALLS[:1], speed=SPEED, delay=None)
    heights = sorted(one.sources[0].center[2].item() for one in (result, *result.rivals))
    assert (
        codes(result.warnings) == ["rival"] and z_score(result) < 3 and heights == pytest.approx([0.8, 1.2], abs=0.02)
    )


def test_gains_in_millimetres_and_microseconds_far_from_the_origin():
    data, gains = record(scattered(7, 4), 110, 0.005), torch.tensor([1, 1.5, 0.7, 1, -1, 1.2, 0.9])
    shift = np.array([4e8, 5e9, 0])
    inputs = data.inputs * torch.tensor([1e3, 1e3, 1e3, 1e6]) + torch.tensor([*shift, 0])
    data = gw.SensorData(inputs, 1e-6 * data.values * gains[data.sensor_index])
    result = gw.fit(data, ["pulse"], walls=gw.Wall.box(*(1e3 * BOX + shift), FACTORS), speed=0.343, gains=True)
    assert z_score(result, 1e3 * SOURCE + shift) < 4 and result.sources[0].center_stderr.max() < 1
    torch.testing.assert_close(result.sensors.gain, gains.double(), rtol=0.02, atol=0)
    assert [wall.reflection for wall in result.walls] == list(FACTORS)


def test_an_inverted_sensor_is_allowed_for():
    data = record(scattered(7, 4), 100, 0.005)
    data = gw.SensorData(data.inputs, data.values.where(data.sensor_index != 3, -data.values))
    result = gw.fit(data, ["pulse"], walls=WALLS, speed=SPEED)
    assert codes(result.warnings) == ["inverted"] and z_score(result) < 4 and result.explained_variance > 0.99


def test_a_swell_that_all_sensors_share_is_sound_and_their_own_offsets_are_not():
    data, held = record(scattered(7, 4), 110, 0.005), record(scattered(6, 1), 110)
    swelling = [gw.SensorData(one.inputs, one.values - 0.1 - 8 * one.inputs[:, 3]) for one in (data, held)]
    assert error(gw.fit(swelling[0], ["pulse"], walls=WALLS, speed=SPEED), swelling[1]) < -20
    offsets = torch.tensor([0.5, -0.3, 0.1, 0.9, -0.7, 0.4, 0.2])
    shifted = gw.SensorData(data.inputs, data.values + offsets[data.sensor_index])
    assert error(gw.fit(shifted, ["pulse"], walls=WALLS, speed=SPEED), held) < -33


def test_the_swell_of_another_simulators_high_pass_filter_is_predicted():
    case = simulated("room", 8, 102, rate=16000, duration=0.0275)
    low, high = np.random.default_rng(102).choice([-0.01, 0.01], (2, 3))
    walls = gw.Wall.box(low, case.room + high)
    decibels, covered = case.judge(gw.fit(case.data(case.heard), ["pulse"], walls=walls, speed=case.speed, delay=None))
    assert decibels < -20 and covered > 0.85


def test_two_sources():
    sensors, other = scattered(8, 5), np.array([0.5, 0.6, 1.6])
    first, second = record(sensors, 110, 0.005), record(sensors, 110, source=other)
    data = gw.SensorData(first.inputs, first.values + 0.4 * second.values)
    result = gw.fit(data, ["pulse", "pulse"], walls=WALLS, speed=SPEED)
    assert z_score(result) < 4 and z_score(result, other, 1) < 4 and result.sources[1].center_stderr.max() < 2e-3


def test_an_initial_position_under_a_free_surface():
    image = type(BUMP)("position", (0.6, 0.35, 1.5), BUMP.profile, BUMP.radius)
    data = radial_record([BUMP], 8, 60, 0.005)
    data = gw.SensorData(data.inputs, data.values - radial_record([image], 8, 60, 0).values)
    result = gw.fit(data, ["position"], walls=[gw.Wall((0, 0, 1), (0, 0, 1))])  # an outward normal serves too
    assert z_score(result, np.array(BUMP.center)) < 4 and result.speed == pytest.approx(SLOW, rel=0.01)
    assert result.walls[0].reflection < -0.9 and result.walls[0].normal == (0, 0, -1)
    x = torch.tensor(BUMP.center) + torch.tensor([[0.08, 0, 0], [0, 0.15, 0]])
    torch.testing.assert_close(result.initial_position(x).mean, BUMP(x).float(), rtol=0, atol=0.1)


def test_wrong_walls_and_noise_are_said():
    data = record(scattered(8), 110, 0.005)
    result = gw.fit(data, ["pulse"], walls=gw.Wall.box(BOX[0] - 0.3, BOX[1] + 0.4), speed=SPEED)
    assert {"weak_echoes", "wall_moved"} & set(codes(result.warnings)) and z_score(result) < 4
    assert coverage(result, record(scattered(6, 1), 110)) > 0.88
    noise = gw.SensorData(data.inputs, torch.randn(len(data), generator=torch.Generator().manual_seed(0)))
    assert codes(gw.fit(noise, ["pulse"], walls=WALLS, speed=SPEED).warnings) == ["no_source"]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"walls": gw.Wall.box(BOX[0], BOX[1] - 0.8)}, r"sensor \d at .* outside wall"),
        ({"walls": gw.Wall.box(*(BOX + 10))}, "outside wall"),
        ({"walls": WALLS, "region": [[0, 0, 0], [1, 1, 3]]}, "region reaches 0.8 outside wall 5"),
        ({"walls": BOX}, "list of one or more"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gw.fit(ELSEWHERE, ["pulse"], **options)


@pytest.mark.parametrize("tilt", [1e-4, -1e-4])
def test_walls_in_map_coordinates_need_not_be_quite_parallel(tilt):
    data, origin = record(scattered(7), 60, 0.005), np.array([4e5, 5e6, 0])
    data = gw.SensorData(data.inputs + torch.tensor([*origin, 0]), data.values)
    walls = [gw.Wall(origin, (1, tilt, 0)), *gw.Wall.box(*(BOX + origin))[1:]]
    assert room_size(checked_walls(walls, data.positions, data.names, None), data.positions) == pytest.approx(
        3.1, abs=1e-3
    )
    with pytest.raises(ValueError, match="outside wall 1"):
        checked_walls(gw.Wall.box(origin, origin + BOX[1] - [0.8, 0, 0]), data.positions, data.names, None)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_repeated_recordings_call_for_no_field_in_any_unit(unit):
    takes = [record(scattered(7), 80, 0.005, seed=seed) for seed in (0, 1)]
    data = gw.SensorData(takes[0].inputs.repeat(2, 1), unit * torch.cat([take.values for take in takes]))
    result = gw.fit(data, ["pulse"], walls=WALLS, speed=SPEED)
    assert result.posterior.field is None and result.noise == pytest.approx(0.005 * unit, rel=0.1)
