import json
import subprocess
import sys

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.cli import main
from tests.scenes import BUMP, SPEED, fitted_bump, record


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_table(data):
    table = torch.cat([data.inputs, data.values[:, None]], dim=1).numpy()
    np.savetxt("traces.csv", table, delimiter=",")
    np.save("traces.npy", table)


def test_demo_finds_its_own_truth(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "gpytorch_wave.cli", "demo"], capture_output=True, text=True, check=True
    )
    estimate, _, _, truth = next(line for line in done.stdout.splitlines() if line.startswith("speed")).split()[2:]
    assert float(estimate) == pytest.approx(float(truth), rel=0.01)
    written = {path.name for path in (tmp_path / "demo-fit").iterdir()}
    assert written == {"traces.csv", "fit.npz", "traces.png", "slices.png", "profiles.png"}


@pytest.mark.parametrize("extra", [["traces.csv"], ["traces.npy", "--stream", "--no-figures"]])
def test_fit_prints_one_json_object(extra, capsys):
    write_table(record([BUMP]))
    options = ["--sources", "position", "--speed", "1:2", "--region", "-1,-1,-1:2,2,2", "--json", "--out", "out"]
    assert main(["fit", *extra, *options]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["speed"] == pytest.approx(SPEED, rel=0.01) and summary["warnings"] == []
    assert summary["sources"][0]["center"] == pytest.approx(BUMP.center, abs=0.01)
    assert gw.load("out/fit.npz").speed == summary["speed"]


def test_noise_prints_no_confident_number(capsys):
    write_table(record([], 6))
    assert main(["fit", "traces.csv"]) == 0
    assert "speed      undetermined" in capsys.readouterr().out
    assert main(["fit", "traces.csv", "--json", "--no-figures"]) == 0
    assert json.loads(capsys.readouterr().out)["speed_stderr"] is None


def test_predict_writes_each_format(tmp_path):
    result = fitted_bump()[1]
    result.save("fit.npz")
    (tmp_path / "points.csv").write_text("x (mm);y (mm);z (mm)\n600;350;500\n0;100;200\n")
    assert main(["predict", "fit.npz", "--points", "points.csv", "--time", "0.1", "--out", "field.csv"]) == 0
    table = np.genfromtxt("field.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["field_mean"], result.predict([[0.6, 0.35, 0.5, 0.1], [0, 0.1, 0.2, 0.1]]).mean)
    for name in ("grid.npz", "grid.vti"):
        assert main(["predict", "fit.npz", "--grid", "5,6,7", "--out", name]) == 0
    grid = np.load("grid.npz")
    expected = result.initial_position([[grid["x"][2], grid["y"][3], grid["z"][4]]])
    assert grid["position_stddev"][2, 3, 4] == pytest.approx(expected.stddev.item()) != 0
    assert b'WholeExtent="0 4 0 5 0 6"' in (tmp_path / "grid.vti").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit missing.csv", "missing.csv"),
        ("fit traces.csv --speed 2:1", "lower bound"),
        ("fit traces.csv --speed fast", "--speed must be numbers"),
        ("fit traces.csv --sources blob", "sources must be"),
        ("fit traces.csv --device cuda:99", "not available"),
        ("fit traces.csv --out traces.csv/figures", "cannot create"),
        ("fit traces.npy --stream --window 0 1", "--window cannot apply"),
        ("predict traces.csv --out a.csv", "not a saved fit"),
        ("predict traces.npy --out a.png", ".vti"),
        ("reproduce --data nowhere", "holds no .csv"),
    ],
)
def test_bad_input_gives_one_line_and_a_failure(arguments, cause, capsys, tmp_path):
    write_table(record([BUMP], 4))
    assert main(arguments.split()) == 1
    printed = capsys.readouterr()
    assert printed.out == "" and printed.err.count("\n") == 1
    assert cause in printed.err and not (tmp_path / "traces-fit").exists()


@pytest.mark.parametrize(("arguments", "status"), [("--help", 0), ("fit --help", 0), ("fit a.csv --sped 3", 2)])
def test_help_and_a_mistyped_flag_need_no_torch(arguments, status):
    command = [sys.executable, "-X", "importtime", "-m", "gpytorch_wave.cli", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == status and "usage:" in done.stdout + done.stderr
    assert "argparse" in imported and not {"torch", "numpy"} & imported
