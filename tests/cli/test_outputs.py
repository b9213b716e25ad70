"""No command loses a file of the user's, or leaves old figures beside a new fit."""

from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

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
