"""Walls as flags, and responses and animations from `predict`."""

import json
from argparse import Namespace
from functools import cache

import numpy as np
import pytest
from PIL import Image
from scipy.io import wavfile

import gpytorch_wave as gw
from gpytorch_wave.cli import main, rooms, summary
from tests.rooms.hall import BOX, FACTORS, RATE, SPEED, record, scattered


@cache
def fitted():
    return gw.fit(record(scattered(7), 90, 0.005), walls=gw.Wall.box(*BOX, FACTORS), speed=SPEED)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted().save("fit.npz")
    np.savetxt("points.csv", scattered(2, 1), delimiter=",", header="x,y,z", comments="")
    return tmp_path


def test_flags_describe_walls():
    walls = rooms.walls(Namespace(walls="0,0,0:3,2,1:1,auto,1,1,-1,0.5", wall=["0,0,-2:0,0,3:-1", "1,0,0:1,0,0"]))
    assert walls[:6] == gw.Wall.box((0, 0, 0), (3, 2, 1), [1, None, 1, 1, -1, 0.5])
    assert walls[6:] == [gw.Wall((0, 0, -2), (0, 0, 1), -1), gw.Wall((1, 0, 0), (1, 0, 0))]
    with pytest.raises(ValueError, match="--walls must be X,Y,Z:X,Y,Z"):
        rooms.walls(Namespace(walls="3,2,1", wall=None))


def test_the_command_fits_between_walls(tmp_path, capsys):
    data = record(scattered(7), 90, 0.005)
    np.savetxt(
        tmp_path / "rows.csv", np.c_[data.inputs, data.values], delimiter=",", header="x,y,z,t,value", comments=""
    )
    flags = ["--walls", "0,0,0:3.1,2.6,2.2", "--speed", "343", "--out", str(tmp_path / "out"), "--no-figures", "--json"]
    assert main(["fit", str(tmp_path / "rows.csv"), *flags]) == 0
    walls = json.loads(capsys.readouterr().out)["walls"]
    np.testing.assert_allclose([wall["reflection"] for wall in walls], FACTORS, atol=0.05)
    assert "wall 5     (0, 0, -1) · x = -2.2" in summary.as_text(fitted())


def test_responses_are_written_as_sound_and_an_earlier_file_is_kept(folder):
    (folder / "new.wav").write_text("mine")
    assert main(["predict", "fit.npz", "--points", "points.csv", "--out", "new.wav"]) == 0
    rate, samples = wavfile.read("new.wav")
    assert rate == RATE and (folder / "new.1.wav").read_text() == "mine"
    np.testing.assert_allclose(samples.T.ravel(), record(scattered(2, 1), 90).values, atol=0.02)


def test_a_slice_is_animated_and_a_grid_is_blank_outside_the_room(folder):
    flags = ["predict", "fit.npz", "--box", "-1,0,1:3,2.6,1", "--grid", "9"]
    assert main([*flags, "--frames", "3", "--times", "0.002:0.008", "--out", "slice.gif"]) == 0
    with Image.open("slice.gif") as picture:
        assert picture.n_frames == 3
    assert main([*flags, "--time", "0.004", "--out", "grid.npz"]) == 0
    with np.load("grid.npz") as grid:
        assert np.isnan(grid["field_mean"][:2]).all() and np.isfinite(grid["field_mean"][2:]).all()
    assert {path.name for path in folder.iterdir()} == {"fit.npz", "points.csv", "slice.gif", "grid.npz"}


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--out a.wav", "needs --points"),
        ("--points points.csv --times 1:0 --out a.wav", "a later stop"),
        ("--points points.csv --sample-rate 0.5 --out a.wav", "whole hertz"),
        ("--points points.csv --times 0:1 --out a.csv", "a .wav or .gif"),
        ("--box 0,0,0:1,1,1 --out a.gif", "flat along exactly one axis"),
        ("--box 0,0,9:1,1,9 --out a.gif", "outside the walls"),
    ],
)
def test_bad_flags_are_explained(folder, capsys, flags, message):
    assert main(["predict", "fit.npz", *flags.split()]) == 1
    assert message in capsys.readouterr().err and not list(folder.glob("a.*"))
