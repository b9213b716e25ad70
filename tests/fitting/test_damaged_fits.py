"""A saved fit that is damaged is refused in one line when it is loaded, not when it is first used."""

import io
import json
import zipfile

import numpy as np
import pytest

import gpytorch_wave as gw
from tests.scenes import fitted_bump


@pytest.fixture
def arrays(tmp_path):
    fitted_bump()[1].save(tmp_path / "fit.npz")
    with np.load(tmp_path / "fit.npz") as archive:
        return dict(archive)


def assert_is_refused(path):
    with pytest.raises(ValueError, match="is damaged") as caught:
        gw.load(path)
    assert "\n" not in str(caught.value)


def test_a_shape_beyond_the_bytes_takes_no_memory(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)})
    with zipfile.ZipFile(tmp_path / "fit.npz", "w") as archive:
        archive.writestr("header.npy", header.getvalue())
    assert_is_refused(tmp_path / "fit.npz")


def test_any_shortened_array_is_found(tmp_path, arrays):
    for name in set(arrays) - {"header"}:
        np.savez(tmp_path / "fit.npz", **arrays | {name: arrays[name][:-1]})
        assert_is_refused(tmp_path / "fit.npz")


def test_a_shortened_posterior_is_found_in_a_file_without_shapes(tmp_path, arrays):
    header = json.loads(
        arrays["header"].tobytes(), object_hook=lambda item: {"$array": item["$array"]} if "$array" in item else item
    )
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(tmp_path / "fit.npz", **arrays)
    assert gw.load(tmp_path / "fit.npz").speed == fitted_bump()[1].speed
    posterior = header["posterior"]
    features = posterior["maps"][0]
    for item in (features["root"], features["geometry"], posterior["mean"], posterior["covariance_root"]):
        np.savez(tmp_path / "fit.npz", **arrays | {item["$array"]: arrays[item["$array"]][:-1]})
        assert_is_refused(tmp_path / "fit.npz")
