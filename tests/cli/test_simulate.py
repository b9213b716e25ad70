import argparse

import numpy as np
import pytest
import torch

from gpytorch_wave.cli import flags
from gpytorch_wave.cli.simulate import run
from gpytorch_wave.simulation import RadialSource, SpeedMap, bump, exact_solution, paper_case, ring, simulate

pytestmark = pytest.mark.filterwarnings("ignore:the initial")


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parser = argparse.ArgumentParser()
    flags.simulate(parser)

    def call(line):
        run(parser.parse_args(["--out", "traces.csv", "--spacing", "0.05", *line.split()]))
        return torch.from_numpy(np.loadtxt("traces.csv", delimiter=",", skiprows=1))

    return call


def test_a_paper_case_is_written_at_full_precision(command, tmp_path):
    rows, case = command("--case mix --seed 3 --device cpu"), paper_case("mix")
    options = {
        "sensors": rows[::75, :3],
        "times": case.times,
        "spacing": 0.05,
        "noise": case.noise,
        "seed": 3,
    }
    data = simulate(case.initial_position, case.initial_velocity, speed=case.speed, **options)
    assert (tmp_path / "traces.csv").read_text().startswith("x,y,z,t,value\n")
    assert rows.shape == (2250, 5)
    assert torch.equal(rows[:, :4], data.inputs) and torch.equal(rows[:, 4], data.values)


@pytest.mark.parametrize("header", ["", "x, y, z\n"])
def test_described_sources_match_the_exact_wave(command, tmp_path, header):
    (tmp_path / "sensors.csv").write_text(header + "0.5,0.1,0\n-0.3,0.4,0.2\n")
    rows = command(
        "--source position:bump:0,0,0.1:0.7 --source velocity:ring:0.1,0,0:0,0.8:900 --speed 340 "
        "--box=-1,-1,-1:1,1,1 --spacing 0.03 --sensors sensors.csv --duration 0.003 --samples 20"
    )
    sources = [
        RadialSource("position", (0, 0, 0.1), bump(0.7), 0.7),
        RadialSource("velocity", (0.1, 0, 0), ring(0, 0.8, 900), 0.8),
    ]
    exact = exact_solution(sources, rows[:, :4], 340)
    assert rows[-1, :4].tolist() == pytest.approx([-0.3, 0.4, 0.2, 0.00285])
    assert (rows[:, 4] - exact).norm() < 0.02 * exact.norm()


def test_snapshots_are_written_beside_the_traces(command):
    command("--case ring --sensors 1 --snapshots 0,0.5")
    with np.load("traces.snapshots.npz") as saved:
        nodes = np.stack(np.meshgrid(saved["x"], saved["y"], saved["z"], indexing="ij"), axis=-1)
        assert saved["t"].tolist() == [0, 0.5]
        np.testing.assert_allclose(saved["field"][0], paper_case("ring").initial_position(nodes), atol=1e-5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--source position:bump:0.5,0.5,0.5:0.2", "needs --speed"),
        ("--source position:cube:0.5,0.5,0.5:0.2 --speed 1", "KIND:bump"),
        ("--source position:ring:0.5,0.5,0.5:0.2 --speed 1", "radii needs 2"),
        ("--source position:bump:a,b,c:0.2 --speed 1", "centre must be numbers"),
        ("--case ring --speed 0", "--speed must be positive"),
        ("--case ring --box 0,0,0", "--box"),
        ("--case ring --samples 0", "--samples"),
        ("--case ring --seed -1", "--seed"),
        ("--case ring --sensors 0", "at least 1"),
        ("--case ring --sensors traces.csv", "overwrite the input"),
        ("--case ring --sensors absent.csv", "absent.csv"),
        ("--case ring --courant 0.7", "unstable"),
        ("--case ring --device abacus", "not available"),
        ("--case ring --out traces.wav", "writes a CSV table"),
        ("--case ring --out absent/traces.csv", "folder that exists"),
    ],
)
def test_bad_input_is_named_and_overwrites_nothing(command, tmp_path, line, message):
    (tmp_path / "traces.csv").write_text("x,y,z,t,value\nearlier work")
    with pytest.raises((ValueError, OSError), match=message):
        command(line)
    assert (tmp_path / "traces.csv").read_text() == "x,y,z,t,value\nearlier work"


@pytest.mark.parametrize("extent", [{"box": [[0, 0], [1, 1]]}, {"x": [0, 0.5, 1], "y": [0, 1]}], ids=["box", "axes"])
def test_a_map_of_speeds_is_read_from_a_file(command, extent):
    speeds = [[0.4, 0.5], [0.5, 0.5], [0.6, 0.45]]
    np.savez("map.npz", speed=speeds, **extent)
    rows = command("--case ring --speed map.npz --order 4 --noise 0 --sensors 3 --samples 9")
    options = {"sensors": rows[::9, :3], "times": rows[:9, 3], "spacing": 0.05, "order": 4}
    expected = simulate(paper_case("ring").sources, speed=SpeedMap(speeds, ((0, 0), (1, 1))), **options)
    torch.testing.assert_close(rows[:, 4], expected.values, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"c": np.ones((2, 2))}, "no numbers called speed"),
        ({"speed": np.ones((2, 2))}, "no numbers called x"),
        ({"speed": np.array([None]), "box": np.eye(2)}, "no numbers called speed"),
        ({"speed": -np.ones((2, 2)), "box": [[0, 0], [1, 1]]}, "must be positive"),
        ({"speed": np.ones((3, 2)), "x": [0, 1], "y": [0, 1, 2]}, "x must hold 3 numbers"),
        ({"speed": np.ones((3, 2)), "x": [0, 1, 3], "y": [0, 1]}, "equal steps"),
    ],
)
def test_a_bad_map_is_refused_by_name(command, arrays, message):
    np.savez("map.npz", **arrays)
    with pytest.raises(ValueError, match=f"map.npz is no map of speeds: .*{message}"):
        command("--case ring --speed map.npz")
