"""What releases from 0.2.0 on stored, of the things that are new in it, still opens."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.fitting import sums
from tests.release import programs_0_2 as programs
from tests.release.saved_fits import assert_opens_whole

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected_0_2.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def recorded(release):
    return json.loads((release / "expected_0_2.json").read_text())


@pytest.mark.parametrize("name", programs.FITS)
def test_a_saved_fit_opens_whole_and_can_be_saved_again(release, name, tmp_path):
    expected = recorded(release)["fits"][name]
    assert_opens_whole(release / f"fit_{name}.npz", expected, programs.answers, 1e-5, tmp_path)


def test_a_fit_resumes_without_its_search(release, tmp_path, monkeypatch):
    monkeypatch.delattr(sums, "find_start")
    path, expected = shutil.copy(release / "checkpoint_fit.pt", tmp_path), recorded(release)["resumed"]
    result = programs.fit_with_checkpoint(gw.SensorData(*np.load(release / "rows_with_hum.npz").values()), path)
    assert result.speed == pytest.approx(expected["speed"], abs=0.3 * result.speed_stderr)
    assert result.noise == pytest.approx(expected["noise"], rel=0.02)


def test_the_new_kernels_states_load(release):
    parts, expected = programs.wrapped_kernels(), recorded(release)["kernels"]
    parts.load_state_dict(torch.load(release / "state_kernels.pt", weights_only=True))
    for name, values in programs.covariances(parts, torch.tensor(expected["inputs"], dtype=torch.float64)).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-6, atol=1e-9, err_msg=name)
