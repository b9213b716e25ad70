"""No command loses a file of the user's, or leaves old figures beside a new fit."""

import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import gpytorch_wave as gw
from gpytorch_wave.cli import demo, fit, main, outputs
from gpytorch_wave.plotting._common import save
from tests.scenes import fitted_bump


@pytest.fixture(autouse=True)
def quick_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, result = fitted_bump()
    np.savez("traces.npz", inputs=data.inputs, values=data.values)
    result.save("saved.npz")
    monkeypatch.setattr(fit, "fit", lambda *arguments, **options: result)
    Path("out").mkdir()


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("demo --out out", "traces.csv"),
        ("demo --out out", "fit.npz"),
        ("fit traces.npz --out out", "fit.npz"),
        ("fit traces.npz --out out", "slices.png"),
        ("predict saved.npz --out out/a.csv", "a.csv"),
        ("predict saved.npz --out out/a.npz", "a.npz"),
        ("predict saved.npz --out out/a.vti", "a.vti"),
        ("reproduce --quick --out out", "tables.md"),
    ],
)
def test_a_users_file_is_not_replaced(command, name, capsys):
    Path("out", name).write_text(mine := "x,y,z,t,value\n1,2,3,4,5\n")
    assert main(command.split()) == 1
    assert "will not overwrite" in capsys.readouterr().err
    assert [path.read_text() for path in Path("out").iterdir()] == [mine]


def test_an_input_is_not_replaced_under_another_name(capsys):
    Path("out/fit.npz").hardlink_to("traces.npz")
    assert main(["fit", "traces.npz", "--out", "out"]) == 1
    assert "overwrite the input" in capsys.readouterr().err


def test_old_figures_go_and_the_users_stay():
    command = ["fit", "traces.npz", "--out", "out", "--no-figures"]
    assert main(command) == 0
    for name in ("slices.png", "kept.png"):
        save(Figure(figsize=(1, 1)), Path("out", name))
    Figure(figsize=(1, 1)).savefig("out/traces.png")
    assert main(command) == 0
    assert {path.name for path in Path("out").iterdir()} == {"fit.npz", "kept.png", "traces.png"}


def test_a_picture_like_an_unsigned_figure_is_never_lost():
    assert main(["fit", "traces.npz", "--out", "out", "--no-figures"]) == 0
    for name in ("velocity.png", "slices.png"):
        Figure(figsize=(1, 1)).savefig(Path("out", name), dpi=110)
    mine = Path("out/velocity.png").read_bytes()
    assert main(["fit", "traces.npz", "--out", "out"]) == 0
    assert Path("out/velocity.png").read_bytes() == Path("out/slices.1.png").read_bytes() == mine
    assert outputs.is_figure(Path("out/slices.png"))


def test_the_reading_is_shown_before_the_fit_and_the_fit_saved_before_the_answer(monkeypatch, capsys):
    seen = []

    def quick(*arguments, **options):
        seen.append(capsys.readouterr().err)
        return fitted_bump()[1]

    def full(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(fit, "fit", quick)
    monkeypatch.setattr(fit.summary, "as_text", full)
    assert main(["fit", "traces.npz", "--out", "out"]) == 1
    assert "read: a row a sample" in seen[0]
    assert gw.load("out/fit.npz").speed == fitted_bump()[1].speed


def test_a_console_without_a_character_still_gets_the_answer(monkeypatch):
    console = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(console, encoding="ascii"))
    assert main(["fit", "traces.npz", "--out", "out", "--no-figures"]) == 0
    assert b"source 0" in console.getvalue()


def test_a_fit_whose_folder_is_gone_is_saved_elsewhere(monkeypatch, capsys, tmp_path):
    def block_the_folder(*arguments, **options):
        Path("out").rmdir()
        Path("out").write_text("a file")
        return fitted_bump()[1]

    monkeypatch.setattr(fit, "fit", block_the_folder)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert main(["fit", "traces.npz", "--out", "out"]) == 1
    assert gw.load(capsys.readouterr().err.split("saved as ")[1].strip()).speed == fitted_bump()[1].speed


def test_predict_takes_a_fits_folder():
    Path("saved.npz").rename("out/fit.npz")
    for given, name in (("out", "a.csv"), ("out/fit.npz", "b.csv")):
        assert main(["predict", given, "--grid", "2", "--out", name]) == 0
    assert Path("a.csv").read_text() == Path("b.csv").read_text()


@pytest.mark.parametrize("name", ["a.csv", "a.npz", "a.vti"])
def test_a_prediction_replaces_an_earlier_one(name):
    assert main(["predict", "saved.npz", "--grid", "2", "--out", name]) == 0
    size = Path(name).stat().st_size
    assert main(["predict", "saved.npz", "--grid", "3", "--out", name]) == 0
    assert Path(name).stat().st_size > size


def test_the_demo_knows_its_own_traces_from_any_seed(monkeypatch):
    result = fitted_bump()[1]
    twice = type("Twice", (), {"sources": result.sources * 2, "__getattr__": lambda _, name: getattr(result, name)})
    monkeypatch.setattr(demo, "fit", lambda *arguments, **options: twice())
    monkeypatch.setattr(demo.saving, "write_files", lambda *arguments, **options: None)
    assert main(["demo", "--out", "out", "--seed", "123"]) == main(["demo", "--out", "out"]) == 0
    with open("out/traces.csv", "a") as file:
        file.write("0,0,0,0,0\n")
    assert main(["demo", "--out", "out"]) == 1


def test_files_set_aside_are_numbered():
    for text in "ab":
        Path("out/a.csv").write_text(text)
        outputs.set_aside(Path("out/a.csv"))
    assert {path.name: path.read_text() for path in Path("out").iterdir()} == {"a.1.csv": "a", "a.2.csv": "b"}


@pytest.mark.parametrize("exhaust", [lambda: torch.empty(2**58), lambda: np.empty(2**58), lambda: bytearray(2**60)])
def test_running_out_of_memory_is_one_line(exhaust, monkeypatch, capsys):
    monkeypatch.setattr(fit.reading, "read", lambda *arguments, **options: exhaust())
    assert main(["fit", "traces.npz"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "error: out of memory" in line


def test_points_are_read_like_positions(capsys):
    def predict(text, *options):
        Path("points.txt").write_text(text)
        status = main(["predict", "saved.npz", "--points", "points.txt", "--out", "a.csv", *options])
        return capsys.readouterr().err if status else np.loadtxt("a.csv", delimiter=",", skiprows=1, ndmin=2)

    assert "--columns" in predict("1 2 3 0.5\n" * 3)
    assert "--decimal" in predict(doubtful := "x;y;z\n1,300;1,700;1,100\n")
    assert predict(doubtful, "--decimal", ",", "--length-unit", "mm")[0, :3] == pytest.approx([1.3e-3, 1.7e-3, 1.1e-3])
    rows = [[0.6, 0.35, 0.5, 0.1], [0.5, 0.4, 0.3, 0.2]]
    timed = "x,y,z,t\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    np.testing.assert_allclose(predict(timed, "--quantity", "field")[:, 4], fitted_bump()[1].predict(rows).mean)
    assert predict(timed).shape == (2, 7) and "times in points.txt were not used" in capsys.readouterr().err
