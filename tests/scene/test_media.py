"""Every medium's fast form is its public kernel, and a new medium is one file."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.kernels.base import FeatureKernel
from gpytorch_wave.models.rows import since
from gpytorch_wave.operators.features import Basis, dense_features
from gpytorch_wave.scene.background import Background
from gpytorch_wave.scene.background.lines import Lines
from gpytorch_wave.scene.line_sums import LineSums
from gpytorch_wave.scene.media import Medium, Paths, Uniform, Walls
from gpytorch_wave.scene.recording import Recording
from gpytorch_wave.scene.scene import Scene
from gpytorch_wave.scene.sensors import Sensors
from gpytorch_wave.scene.sources import KINDS
from tests import sounds
from tests.references import dense_log_likelihood
from tests.scenes import BUMP, SPEED, record

CPU = torch.device("cpu")
STRETCH = (1.0, 1.0, 1.4)


def stretched(x):
    return x * x.new_tensor([*STRETCH, 1.0][: x.shape[-1]])


@dataclass(frozen=True)
class StretchedBasis(Basis):
    inner: Basis

    def rank(self, root):
        return self.inner.rank(root)

    def features(self, x, geometry, root, rate):
        return self.inner.features(stretched(x), self._moved(geometry), root, rate)

    def combine(self, x, geometry, root, weights, rate):
        return self.inner.combine(stretched(x), self._moved(geometry), root, weights, rate)

    def _moved(self, geometry):
        return torch.cat([stretched(geometry[..., :3]), geometry[..., 3:]], dim=-1)


class StretchedKernel(FeatureKernel):
    def __init__(self, waves):
        super().__init__()
        self.waves = waves

    def feature_maps(self, *inputs):
        maps = self.waves(inputs[0]).evaluate_kernel().maps
        return [replace(one, basis=StretchedBasis(one.basis)) for one in maps]


@dataclass(frozen=True)
class Layered(Medium):
    """A toy: a finely layered solid, in which waves are slower along z."""

    def paths(self, points, sensors):
        r = stretched(points - sensors).norm(dim=-1)
        return Paths(r / self.speed, 1 / r)

    def wrap(self, waves, unknowns):
        return replace(waves, basis=StretchedBasis(waves.basis))

    def kernel(self, waves):
        return StretchedKernel(waves)


@pytest.mark.parametrize("kind", ["pulse", "signal"])
def test_a_source_is_located_through_a_new_medium(kind):
    scene = sounds.Scene(1, samples=900)
    positions, center, elsewhere = scene.positions, scene.centers[0], np.array([[3.5, 0.2, 2.2]])
    spectrum = scene.click() if kind == "pulse" else scene.noise()
    scene.centers = scene.centers * STRETCH
    data = scene.data(scene.record(spectrum, positions=positions * STRETCH))
    result = gw.fit(data, [kind], speed=Layered(sounds.SPEED), delay=None)
    (source,) = result.sources
    assert not result.warnings and source.center_stderr.max() < 1e-3
    assert (np.abs(source.center.numpy() - center) < 4 * source.center_stderr.numpy()).all()
    true = gw.SensorData.from_traces(elsewhere, scene.times, scene.field(spectrum, positions=elsewhere * STRETCH))
    assert (result.predict(true.inputs).mean - true.values)[100:-100].norm() < 0.08 * true.values.norm()
    unaware = gw.fit(data, [kind], speed=sounds.SPEED, delay=None)
    assert np.linalg.norm(unaware.sources[0].center.numpy() - center) > 0.02


def walls(dimensions):
    stated = [gw.Wall((0, 0, 0), (1, 0, 0)), gw.Wall((1, 0, 0), (-1, 0, 0)), gw.Wall((0, 0, 0), (0, 1, 0))]
    medium = Walls.of(Uniform(SPEED, dimensions), stated, torch.full((1, 3), 0.5).double())
    return medium.with_unknowns(np.array([0.002, -0.003, 0.001, 0.8, -0.5, 0.6]))


MEDIA = {
    "uniform": Uniform(SPEED),
    "plane": Uniform(SPEED, 2),
    "walls": walls(3),
    "walls in a plane": walls(2),
    "layered": Layered(SPEED),
}
RESPONSES = {"ideal": None, "short": ((0.0, 0.013), (1.0, -0.4)), "long": (tuple(np.arange(10) / 200), (0.3,) * 10)}


def scene_in(medium, response=None):
    sources = tuple(
        KINDS[kind](center, 0.2, 0.08, 0.05) for kind, center in (("position", BUMP.center), ("pulse", (0.3, 0.6, 0.5)))
    )
    return Scene(sources, medium, Sensors(response=response), Background(0.05), delay=0.1, causal=True)


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("name", MEDIA)
def test_the_fast_form_is_the_public_kernel_and_its_jacobian_is_its_derivative(name, response):
    scene, x = scene_in(MEDIA[name], RESPONSES[response]), record([], 5, 20).inputs
    maps = scene.maps(CPU)
    features = dense_features(maps, x)
    with torch.no_grad():
        public = scene.kernel(CPU)(since(x, scene.delay)).to_dense()
    torch.testing.assert_close(features @ features.T, public, rtol=0, atol=1e-6 * float(public.max()))
    assert not features[x[:, 3] < scene.delay].any() and features.any()

    weights = torch.randn(features.shape[1], 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    if scene.medium.dimensions == 2:
        x[:, 2] = 0.5
    quick, differences = scene.jacobian(maps, weights, x), scene.differences(weights, x)
    assert ((quick - differences).norm(dim=0) <= 0.01 * differences.norm(dim=0)).all()


@pytest.mark.parametrize("name", ["uniform", "plane", "walls"])
def test_hand_made_gradients_of_the_paths_are_autograds(name):
    points, sensors = torch.rand(2, 4, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    medium = MEDIA[name]
    torch.testing.assert_close(
        medium.path_gradients(points[:, None], sensors), Medium.path_gradients(medium, points[:, None], sensors)
    )


def test_the_evidence_with_faulty_sensors_and_hum_is_the_dense_formula_of_the_public_kernels():
    data, generator = record([BUMP], 5, 30), torch.Generator().manual_seed(0)
    gains, levels, *shifts = torch.rand(6, 5, dtype=torch.float64, generator=generator)
    coefficients = 0.1 * torch.randn(5, 5, dtype=torch.float64, generator=generator)
    lines = Lines(torch.tensor([3.0, 7.0]).double(), coefficients * torch.tensor([9, 1, 2, 1, 2]), 0.4)
    scene = scene_in(MEDIA["walls"], RESPONSES["short"]).with_background(levels=0.5 + levels, lines=lines)
    scene = scene.with_sensors(gains=gains - 1.2, shifts=0.01 * torch.stack(shifts, dim=1))
    recording = Recording(data, CPU)
    sums = LineSums.of(recording, scene)
    with torch.no_grad():
        covariance = scene.kernel(CPU, data.positions)(since(data.inputs, scene.delay)).to_dense()
        hum = lines.kernel(data.positions)(data.inputs).to_dense()
    covariance = covariance + torch.diag(scene.sensor_noise(gains)[data.sensor_index] ** 2)
    dense = dense_log_likelihood(covariance, 0.0, data.values)
    assert float(recording.log_likelihood(scene, sums.statistics)) == pytest.approx(float(dense), abs=1e-3)
    expected = hum @ torch.linalg.solve(covariance, data.values)
    torch.testing.assert_close(sums.lines.at(data.inputs[:, 3], data.sensor_index), expected, rtol=0, atol=1e-6)
