"""The check that every release's saved fits get."""

import numpy as np

import gpytorch_wave as gw


def assert_opens_whole(path, expected, answers, tolerance, folder):
    """As it was stored, and when saved again in `folder`. The `tolerance` of predictions allows for float32."""
    gw.load(path).save(folder / "again.npz")
    for one in (path, folder / "again.npz"):
        found = answers(gw.load(one), np.array(expected["inputs"]))
        assert found["words"] == expected["words"]
        for key, values in expected["numbers"].items():
            scale = np.abs(values).max() if key == "predict" else 0
            np.testing.assert_allclose(found["numbers"][key], values, rtol=1e-7, atol=tolerance * scale, err_msg=key)
