import base64
from xml.etree import ElementTree

import numpy as np
import pytest
import torch

from gpytorch_wave.data import read
from gpytorch_wave.data.writers import atomic_path, write_csv, write_npz, write_vti, write_wav


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    (target := tmp_path / "result.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert target.read_text() == "old" and list(tmp_path.iterdir()) == [target]


def test_new_files_get_normal_permissions(tmp_path):
    (tmp_path / "plain").touch()
    with atomic_path(tmp_path / "atomic") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "atomic").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_csv_and_npz_keep_every_bit(tmp_path):
    values = torch.randn(2, 50, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    columns = {"mean": values[0], "sd, Pa": values[1] * 1e-300}
    write_csv(tmp_path / "a.csv", columns)
    write_npz(tmp_path / "a.npz", columns)
    assert (tmp_path / "a.csv").read_text().startswith('mean,"sd, Pa"\n')
    table = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1).T
    with np.load(tmp_path / "a.npz") as arrays:
        for (name, column), text in zip(columns.items(), table, strict=True):
            assert column.tolist() == text.tolist() == arrays[name].tolist()
    with pytest.raises(ValueError, match="equally long"):
        write_csv(tmp_path / "a.csv", {"a": values[0], "b": values[0, 1:]})


def test_volume_runs_through_x_fastest(tmp_path):
    field = torch.arange(24.0).reshape(2, 3, 4)
    write_vti(tmp_path / "a.vti", (1, 2, 3), (0.5, 1, 2), {"u <mean>": field})
    image = ElementTree.parse(tmp_path / "a.vti").find("ImageData")
    assert image.attrib == {"WholeExtent": "0 1 0 2 0 3", "Origin": "1.0 2.0 3.0", "Spacing": "0.5 1.0 2.0"}
    array = image.find("Piece/PointData/DataArray[@Name='u <mean>']")
    assert np.frombuffer(base64.b64decode(array.text)[8:]).tolist() == field.permute(2, 1, 0).flatten().tolist()


def test_wav_keeps_levels_and_channels(tmp_path):
    traces = torch.tensor([[0.5, -3.0, 1e-9], [7.0, 0.0, 0.25]])
    write_wav(tmp_path / "a.wav", traces, 8000.0)
    data = read(tmp_path / "a.wav", positions="line:1")
    assert data.values.tolist() == traces.flatten().tolist() and data.inputs[1, 3] == 1 / 8000
    for samples, rate in [(traces, 0.5), (traces, 8000.5), (traces / 0, 8000), (traces[None], 8000)]:
        with pytest.raises(ValueError, match="must be"):
            write_wav(tmp_path / "a.wav", samples, rate)
