"""Further frames of one scanner, and the files that images are written to."""

import h5py
import numpy as np
import pytest
import tifffile
import torch

import gpytorch_wave as gw
from benchmarks.edge_phantoms import SPEED, phantom
from benchmarks.volume_baselines import relative_error
from gpytorch_wave.cli import main
from gpytorch_wave.results.doubts import codes
from tests.imaging.scans import CASE, POSITIONS, TIMES, TRACES, control, image, recorded, values

OTHER = phantom("vessels", 1, cells=24, count=32)
LEVELS = np.array([[1.0, 0.8, 0.6], [0.5, 0.4, 0.3]])  # wavelengths by frames


def test_a_refit_is_linear_and_keeps_the_bands(tmp_path):
    control().save(tmp_path / "fit.npz")
    first = gw.load(tmp_path / "fit.npz")
    other = first.refit(OTHER.data)
    order = torch.randperm(32, generator=torch.Generator().manual_seed(0))
    mixed = other.refit(recorded((0.3 * TRACES + 0.6 * OTHER.data.grid.traces)[order], POSITIONS[order]))
    assert relative_error(values(mixed), 0.3 * values(first) + 0.6 * values(other)) < 0.02
    assert relative_error(values(other), OTHER.truth.flatten()) < 0.4 and "changed" not in codes(other.warnings)
    torch.testing.assert_close(*(one.initial_position(CASE.points).stddev for one in (mixed, first)), rtol=1e-3, atol=0)
    assert mixed.sensors.positions.equal(POSITIONS[order]) and mixed.noise == pytest.approx(first.noise)


def test_a_refit_with_edges_follows_the_new_object():
    result = image(prior="edges", nonnegative=True).refit(OTHER.data)
    assert result.sources[0].prior == "edges" and relative_error(values(result), OTHER.truth.flatten()) < 0.3


def test_what_a_refit_cannot_serve():
    assert "changed" in codes(control().refit(recorded(10 * TRACES)).warnings)
    with pytest.raises(ValueError, match="same 32 sensors"):
        control().refit(CASE.data.select(slice(1, None)))
    with pytest.raises(ValueError, match="moved by 0.0001"):
        control().refit(recorded(positions=POSITIONS + torch.tensor([1e-4, 0, 0])))


@pytest.fixture
def scan(tmp_path):
    """An IPASC file whose plane is that of x and z."""
    step = float(TIMES[1] - TIMES[0])
    with h5py.File(tmp_path / "scan.hdf5", "w") as file:
        file["binary_time_series_data"] = TRACES.numpy()[..., None, None] * LEVELS
        file["meta_data/ad_sampling_rate"] = 1 / step
        file["meta_data/speed_of_sound"] = SPEED
        file["meta_data_device/general/field_of_view"] = CASE.region[:, [0, 2, 1]].T.ravel()
        for index, position in enumerate(POSITIONS[:, [0, 2, 1]].numpy()):
            file[f"meta_data_device/detectors/{index:010}/detector_position"] = position
    return [
        str(tmp_path / "scan.hdf5"),
        "--start-time",
        repr(float(TIMES[0])),
        "--sources",
        "volume",
        "--spacing",
        "1e-4",
    ]


def test_the_command_images_a_series_and_exports_its_region(scan, tmp_path, capsys):
    out = tmp_path / "out"
    assert main(["fit", *scan, "--series", "--out", str(out)]) == 0
    assert "field of view" in capsys.readouterr().out
    with tifffile.TiffFile(out / "series.tif") as file:
        stack = file.asarray()
        assert file.series[0].axes == "TCYX" and file.imagej_metadata["unit"] == "m"
        assert file.pages.first.resolution == pytest.approx((1e4, 1e4), rel=1e-3)
    sizes = (stack * stack[0, 0]).sum((2, 3)) / np.square(stack[0, 0]).sum()
    np.testing.assert_allclose(sizes, LEVELS.T, rtol=0.02)
    assert {"series.png", "series_stddev.tif", "slices.png"} <= {path.name for path in out.iterdir()}

    for _ in range(2):  # it knows its own file
        assert main(["predict", str(out), "--quantity", "position", "--out", str(tmp_path / "image.tif")]) == 0
    np.testing.assert_allclose(tifffile.imread(tmp_path / "image.tif")[0], stack[0, 0], atol=1e-5)
    assert main(["predict", str(out), "--grid", "25", "--out", str(tmp_path / "grid.npz")]) == 0
    grid = np.load(tmp_path / "grid.npz")
    np.testing.assert_allclose(grid["position_mean"][:, 0].T, stack[0, 0], atol=1e-5)
    assert grid["y"].tolist() == [0] and stack[0, 0].max() > 0.7


def test_a_series_needs_several_images_and_no_file_of_the_users_is_replaced(scan, tmp_path, capsys):
    assert main(["fit", *scan, "--series", "--index", "0", "0"]) == 1 and "no --index" in capsys.readouterr().err
    control().save(tmp_path / "fit.npz")
    tifffile.imwrite(tmp_path / "mine.tif", np.ones((2, 2), "f4"))
    assert main(["predict", str(tmp_path), "--out", str(tmp_path / "mine.tif")]) == 1
    assert "will not overwrite" in capsys.readouterr().err
