import argparse
import inspect

import numpy as np
import pytest

from gpytorch_wave.cli import reading_flags
from gpytorch_wave.cli.reading import read_data
from gpytorch_wave.cli.response import read_response
from gpytorch_wave.data import read
from gpytorch_wave.data.file_units import Unit, Units
from tests.data.recording import TRACES


def parse(*words):
    parser = argparse.ArgumentParser()
    reading_flags.add(parser)
    return parser.parse_args(map(str, words))


def test_every_argument_of_read_is_an_option():
    assert set(inspect.signature(read).parameters) - {"path"} <= set(vars(parse("file")))


def test_offsets_are_removed_within_the_window(tmp_path):
    np.save(tmp_path / "a.npy", TRACES)
    options = "--positions ring:20mm --axes sensors,time --sample-rate 1e3 --start-time -4e-3"
    data = read_data(parse(tmp_path / "a.npy", *f"{options} --window -2.5e-3 inf --remove-offsets".split()))
    np.testing.assert_allclose(data.positions[:2], [[0.02, 0, 0], [0, 0.02, 0]], atol=1e-15)
    np.testing.assert_allclose(data.values.reshape(4, 7), TRACES[:, 2:] - TRACES[:, 2:].mean(1, keepdims=True))


def test_messages_name_flags(tmp_path):
    np.save(tmp_path / "a.npy", TRACES)
    with pytest.raises(ValueError, match="give --sample-rate$"):
        read_data(parse(tmp_path / "a.npy", "--positions", "line:1", "--axes", "sensors,time"))
    with pytest.raises(ValueError, match="absent.csv"):
        read_data(parse(tmp_path / "absent.csv"))


def test_the_lags_of_a_response_are_converted_like_the_times(tmp_path, capsys):
    units, path = Units(time=Unit("µs", 1e-6, "s")), tmp_path / "probe.csv"
    path.write_text("lag (us);tap\n0;1\n0,5;-0,25\n1;0,1\n")
    np.testing.assert_allclose(read_response(path, units), [[0, 5e-7, 1e-6], [1, -0.25, 0.1]])
    with pytest.raises(ValueError, match="--time-unit"):
        read_response(path)
    path.write_text("0 1\n0.5 -0.25\n")
    assert read_response(path)[0].tolist() == [0, 0.5] and not capsys.readouterr().err
    assert read_response(path, units)[0].tolist() == [0, 0.5] and "as seconds" in capsys.readouterr().err
