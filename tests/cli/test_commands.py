import json
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.cli import main, summary
from gpytorch_wave.cli.advice import ADVICE, advice_for
from gpytorch_wave.results.doubts import Doubt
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
    found = json.loads(capsys.readouterr().out)
    assert found["speed"] == pytest.approx(SPEED, rel=0.01) and found["warnings"] == []
    assert found["sources"][0]["center"] == pytest.approx(BUMP.center, abs=0.01)
    assert gw.load("out/fit.npz").speed == found["speed"]


def test_the_answer_comes_first_and_in_the_files_units(capsys):
    data = record([BUMP])
    rows = torch.column_stack([40 * data.inputs, data.values]).numpy()
    np.savetxt("tank.csv", rows, delimiter=",", header="x (mm),y (mm),z (mm),t (us),p (kPa)")
    command = [sys.executable, "-u", "-X", "importtime", "-m", "gpytorch_wave.cli", "fit", "tank.csv"]
    lines = subprocess.check_output(command, stderr=subprocess.STDOUT, encoding="utf-8").splitlines()
    source, speed, *rest = (line for line in lines if not line.startswith(("import time", "read: ")))
    center = re.fullmatch(r"source 0 .* \((\S+) ± \S+ (\S+) ± \S+ (\S+) ± \S+\) mm, radius \S+ mm", source).groups()
    assert list(map(float, center)) == pytest.approx([40 * x for x in BUMP.center], abs=0.4)
    speeds = re.fullmatch(r"speed +(\S+) ± \S+ mm/µs = (\S+) ± \S+ m/s", speed).groups()
    assert list(map(float, speeds)) == pytest.approx([SPEED, 1000 * SPEED], rel=0.01)
    assert re.fullmatch(r"noise +0\.0[12]\d* kPa", rest[1])
    assert not {"pandas", "scipy.signal"} & {line.split("|")[-1].strip() for line in lines}
    result, units = gw.load("tank-fit/fit.npz"), gw.read("tank.csv").units
    found = json.loads(summary.as_json(result, units))
    assert found["speed"] == result.speed and found["units"] == {"length": "m", "time": "s", "value": "Pa"}
    np.savetxt("points.csv", [center], delimiter=",", fmt="%s")
    for unit in ([], ["--length-unit", "mm"]):
        assert main(["predict", "tank-fit/fit.npz", "--points", "points.csv", "--out", "u.csv", *unit]) == 0
        assert ("give --length-unit mm" in capsys.readouterr().err) == (not unit)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(1503.2, 123, "1500 ± 120"), (-1e-5, 0.012, "0.000 ± 0.012"), (5123456.25, 0, "5123456.25")],
)
def test_numbers_have_the_digits_that_they_warrant(value, error, text):
    assert summary.with_error(value, error) == text


def test_doubts_are_followed_by_what_to_do_in_real_flags(capsys):
    warnings = [Doubt("rival", "One."), Doubt("reading", "Two."), Doubt("rival", "Three.")]
    lines = summary.as_text(replace(fitted_bump()[1], warnings=warnings, notes=[])).splitlines()
    assert lines[-4:] == ["warning: One.", "warning: Three.", f"      -> {advice_for('rival', None)}", "warning: Two."]
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    flags = re.compile(r"--[a-z-]+")
    assert set(flags.findall(" ".join(ADVICE.values()))) <= set(flags.findall(capsys.readouterr().out))


@pytest.mark.parametrize("command", ["demo", "fit", "predict", "simulate", "reproduce"])
def test_the_examples_in_the_help_are_valid(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    examples = capsys.readouterr().out.split("examples:\n")[1].splitlines()
    with mock.patch(f"gpytorch_wave.cli.{command}.run") as run:
        assert all(main(shlex.split(example, comments=True)[1:]) == 0 for example in examples)
    assert run.call_count == len(examples) > 0


def test_noise_prints_no_confident_number(capsys):
    write_table(record([], 6))
    assert main(["fit", "traces.csv"]) == 0
    assert "speed      undetermined" in capsys.readouterr().out
    assert main(["fit", "traces.csv", "--json", "--no-figures"]) == 0
    assert json.loads(capsys.readouterr().out)["speed_stderr"] is None


@pytest.mark.parametrize(("flags", "cause"), [("", "no initial conditions"), ("--time 0.1", "give --box")])
def test_predict_invents_no_start_or_size_for_a_steady_source(flags, cause, capsys):
    result = fitted_bump()[1]
    steady = replace(result, sources=[replace(result.sources[0], kind="signal", radius=0.0)])
    with mock.patch("gpytorch_wave.cli.predict.load", return_value=steady):
        assert main(f"predict fit.npz --out a.npz {flags}".split()) == 1
    assert cause in capsys.readouterr().err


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
        ("fit traces.csv --speed 1.5 --length-unit mm --time-unit us", "1.5 mm/µs is --speed 1500"),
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
