"""What releases from 0.3.0 on stored, of the things that are new in it, still opens."""

import importlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from tests.release import programs_0_3 as programs
from tests.release.programs_0_2 import covariances
from tests.release.saved_fits import assert_opens_whole

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected_0_3.json"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def recorded(release):
    return json.loads((release / "expected_0_3.json").read_text())


@pytest.mark.parametrize("name", programs.FITS)
def test_a_saved_fit_opens_whole_and_can_be_saved_again(release, name, tmp_path):
    expected = recorded(release)["fits"][name]
    assert_opens_whole(release / f"fit_{name}.npz", expected, programs.answers, 1e-4, tmp_path)


@pytest.mark.parametrize("name", programs.SERIES)
def test_a_saved_image_can_be_refitted(release, name):
    expected = recorded(release)["refits"][name]
    found = programs.refitted(gw.load(release / f"fit_{name}.npz"))
    np.testing.assert_allclose(found, expected, atol=0.1 * np.abs(expected).max())


def test_a_checkpoint_holds_its_finished_fit(release, tmp_path, monkeypatch):
    monkeypatch.delattr(importlib.import_module("gpytorch_wave.fitting.fit"), "solve")
    result = programs.fit_with_checkpoint(shutil.copy(release / "checkpoint_finished.pt", tmp_path))
    assert result.log_likelihood == recorded(release)["finished"]


def test_the_new_kernels_states_load(release):
    parts, expected = programs.new_kernels(), recorded(release)["kernels"]
    parts.load_state_dict(torch.load(release / "state_kernels_0_3.pt", weights_only=True))
    for name, values in covariances(parts, programs.ROWS).items():
        np.testing.assert_allclose(values, expected[name], atol=1e-4 * np.abs(expected[name]).max(), err_msg=name)
