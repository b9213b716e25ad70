"""A kind of source is one class, and nothing else needs to know of it."""

import copy
import pickle

import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.operators.blobs.basis import BlobBasis
from gpytorch_wave.operators.features import FeatureMap
from gpytorch_wave.plotting import save_figures
from gpytorch_wave.scene.sources import KINDS, Component
from gpytorch_wave.scene.sources.component import ODD
from gpytorch_wave.simulation import RadialSource
from tests.references import random_inputs
from tests.scenes import BUMP, SPEED, miss, record


@pytest.fixture
def bell_kind():
    class Bell(Component):
        """An initial position that is a Gaussian, whose standard deviation is a third of the radius."""

        kind, fields, symmetry = "bell", ("position",), ODD

        def features(self, geometry, length, amplitude, causal):
            x, y, z, speed, radius, delay = geometry[0]
            blob = torch.stack([x, y, z, radius / 3, speed, delay])
            return FeatureMap(BlobBasis(causal=causal), blob[None], (3 * amplitude / radius).view(1, 1))

        def kernel(self, speed, like):
            centers, variance = like.new_tensor([self.center]), (3 * self.amplitude / self.radius) ** 2
            return gw.kernels.VolumePositionKernel.from_blobs(centers, self.radius / 3, speed, variance=variance)

    yield Bell.kind
    del KINDS[Bell.kind]


def test_a_new_kind_is_found_drawn_and_stored(bell_kind, tmp_path):
    true = RadialSource("position", BUMP.center, lambda r: torch.exp(-((r / 0.06) ** 2) / 2), 0.4)
    data = record([true], noise=0.005)
    result = gw.fit(data, [bell_kind])
    (found,) = result.sources
    assert found.kind == "bell" and miss(found, true) < 4 * found.center_stderr.norm() < 0.01
    assert found.radius == pytest.approx(0.18, rel=0.03) and result.speed == pytest.approx(SPEED, rel=0.01)
    assert len(save_figures(result, data, tmp_path)) >= 3
    result.save(tmp_path / "fit.npz")
    loaded, inputs = gw.load(tmp_path / "fit.npz"), random_inputs(50).abs()
    torch.testing.assert_close(loaded.model(inputs).mean, result.model(inputs).mean)
    torch.testing.assert_close(loaded.predict(inputs).mean, result.model(inputs).mean)


def test_a_doubt_is_a_string_that_keeps_its_code(tmp_path):
    result = gw.fit(record([], 6), "auto")
    result.save(tmp_path / "fit.npz")
    copies = gw.load(tmp_path / "fit.npz").warnings, copy.deepcopy(result.warnings)
    for (doubt,) in (result.warnings, *copies, pickle.loads(pickle.dumps(result.warnings))):
        assert doubt.code == "no_source" and doubt.startswith("No source") and doubt == result.warnings[0]
