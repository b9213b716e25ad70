"""Real probes and real slips: apertures, absorption, planes, and what does not belong in the traces."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import gpytorch_wave as gw
from benchmarks import edge_phantoms
from benchmarks.edge_phantoms import SPEED, phantom
from benchmarks.volume_baselines import relative_error
from gpytorch_wave.operators.blobs.traces import BlobTraces
from gpytorch_wave.results.doubts import codes
from gpytorch_wave.scene.media.absorption import Absorption
from gpytorch_wave.scene.sensors.aperture import element_edges
from tests.imaging.scans import CASE, POSITIONS, TIMES, TRACES, control, error, image, recorded, values


@pytest.mark.parametrize("option", [{"aperture": 1.2e-3}, {"absorption": (4e-7, 1.5)}], ids=lambda one: [*one][0])
def test_a_known_probe_or_medium_is_undone(option):
    data = phantom("vessels", 0, cells=24, count=32, **option).data
    known = image(data, **option)
    assert error(known) < 1.5 * error(control()) and error(known) < 0.85 * error(image(data))


@pytest.mark.parametrize("power", [1.3, 2.0])
def test_an_absorbed_blob_against_the_plane_waves_law(power):
    sensor = torch.tensor([[0.0, 8.0, 0.0]]).double()
    blob = BlobTraces(torch.tensor([[0, 0, 0], [0, 3, 0], [0, -3, 0]]).double(), 0.1, sensor)
    times = torch.arange(600).double() * 0.02
    heights = torch.tensor([[1.0], [0], [0]])
    plain, lossy = (
        blob.forward(blob.table(times, loss=loss), heights).flatten().double().numpy()
        for loss in (None, Absorption.of((0.4, power), 1.0, 1.0))
    )
    frequencies = np.fft.rfftfreq(600, 0.02)
    law = 8 * 0.4 * np.log(10) / 20 * frequencies**power * (1 + 1j * np.tan(np.pi * power / 2))
    expected = np.fft.irfft(np.fft.rfft(plain) * np.exp(-law))
    assert np.linalg.norm(lossy - expected) < 0.05 * np.linalg.norm(expected) < 0.04 * np.linalg.norm(plain)


def test_faces_lie_along_a_ring_and_in_a_grids_plane():
    width, height = element_edges(POSITIONS, (2e-4, 5e-4), torch.zeros(3).double()).unbind(1)
    assert (width * POSITIONS).sum(1).abs().max() < 1e-12 and (
        height.abs() - torch.tensor([0, 0, 5e-4])
    ).abs().max() < 1e-9
    line = torch.arange(4).double()
    edges = element_edges(torch.cartesian_prod(line, line, line[:1]), (0.5, 0.5), torch.tensor([1.0, 1, 3]).double())
    assert edges[..., 2].abs().max() < 1e-9 and (edges.abs().sum(1)[:, :2] - 0.5).abs().max() < 1e-9


def test_an_absorber_outside_the_region_is_part_of_the_model():
    place = np.array([[1.7e-3, 0.2e-3, 0]])
    wave = edge_phantoms.traces(place, np.array([2.5e-7]), POSITIONS.numpy(), TIMES.numpy(), 1.2e-4, 3)
    result = image(recorded(TRACES + torch.from_numpy(wave)))
    assert error(result) < 1.4 * error(control()) and "misfit_sensors" not in codes(result.warnings)
    assert any("outside the region" in note for note in result.notes)
    assert result.sources[0].region.equal(control().sources[0].region)


def test_a_triggers_burst_and_a_lone_spike():
    lead = round(float(TIMES[0] / (TIMES[1] - TIMES[0])))
    times = TIMES[0] + (TIMES[1] - TIMES[0]) * torch.arange(-lead, len(TIMES))
    quiet = 0.02 * TRACES.max() * torch.randn(32, lead, generator=torch.Generator().manual_seed(0))
    traces = torch.cat([quiet, TRACES], 1)
    traces[:, :4] += TRACES.max() * torch.tensor([30, -20, 10, -4])
    traces[5, 40] += 50 * TRACES.max()
    result = image(recorded(traces, times=times))
    assert error(result) < 1.15 * error(control()) and codes(result.warnings) == ["spikes", *codes(control().warnings)]
    assert any("trigger" in note for note in result.notes)


def test_inverted_polarity_is_named_if_the_sign_is_known():
    result = image(recorded(-TRACES), nonnegative=True)
    assert (
        codes(result.warnings)[0] == "inverted"
        and error(result) < error(control())
        and (result.sensors.gain == -1).all()
    )
    assert relative_error(values(image(recorded(-TRACES))), -values(control())) < 0.02


def test_traces_in_the_wrong_order_are_named():
    by_columns = np.lexsort(POSITIONS[:, :2].T.numpy().round(9)[::-1])
    found = codes(image(recorded(TRACES[by_columns])).warnings)
    assert "out_of_order" in found and "misfit_sensors" not in found and "out_of_order" not in codes(control().warnings)


def test_a_response_that_one_side_cannot_fix_does_not_shift_the_image():
    case = phantom("band_pass", 0, cells=24, count=64)
    data = case.data.select(slice(0, 20))
    given, guessed = (image(data, response=response) for response in (case.options["response"], "auto"))
    assert "open_response" in codes(guessed.warnings) and "estimated_response" not in codes(guessed.warnings)
    assert torch.cosine_similarity(values(given), values(guessed), dim=0).abs() > 0.8


def test_an_oblique_rectangle(tmp_path):
    turn = torch.tensor(Rotation.random(random_state=1).as_matrix())
    half = CASE.region[1, 0]
    corners = torch.tensor([[-half, -half, 0], [half, -half, 0], [-half, half, 0]])
    image(recorded(positions=POSITIONS @ turn + 0.01), region=corners @ turn + 0.01).save(tmp_path / "fit.npz")
    result = gw.load(tmp_path / "fit.npz")
    assert relative_error(values(result, CASE.points @ turn + 0.01), values(control())) < 0.03
    assert (result.sources[0].center - control().sources[0].center @ turn - 0.01).norm() < 1e-5
    rows = CASE.data.inputs[::50]
    moved = torch.column_stack([rows[:, :3] @ turn + 0.01, rows[:, 3]])
    assert relative_error(result.model(moved).mean.detach(), control().predict(rows).mean) < 0.05
    own, other = (fit.model.covar_module(x, diag=True).detach() for fit, x in ((result, moved), (control(), rows)))
    assert relative_error(own, other) < 0.2


@pytest.mark.parametrize("turn", [np.eye(3)[[0, 2, 1]], Rotation.random(random_state=2).as_matrix()], ids=["xz", "any"])
def test_waves_in_any_plane(turn):
    case = phantom("two_dimensional", 0, cells=20, count=32)
    positions, times, traces = case.data.grid
    region = case.region @ turn if (turn == 0).any() else None
    result = image(recorded(traces, positions @ torch.tensor(turn), times), region=region, dimensions=2)
    assert relative_error(values(result, case.points @ torch.tensor(turn)), case.truth.flatten()) < 0.35
    assert result.sensors.positions.equal(positions @ torch.tensor(turn))
    assert region is None or np.array_equal(result.sources[0].region, region)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "flat"}, "prior must be one of"),
        ({"aperture": -1}, "an element's width"),
        ({"aperture": 3}, "larger than the whole set-up"),
        ({"aperture": (1e-4, 1e-4), "dimensions": 2}, "only a width"),
        ({"absorption": 0.5}, r"\(coefficient, power\)"),
        ({"absorption": (0.75, 1.5)}, "1e-07 in m and Hz"),
        ({"region": [(0, 0, 0), (1, 0, 0), (1, 1, 0)]}, "right angle"),
        ({"region": [(0, 0, 0), (0, 0, 0), (0, 1, 0)]}, "right angle"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        image(**options)


@pytest.mark.parametrize("options", [{"prior": "edges"}, {"aperture": 1e-4}, {"absorption": (1e-8, 1)}])
def test_only_images_take_their_options(options):
    with pytest.raises(ValueError, match="applies only to sources of these kinds: volume"):
        gw.fit(CASE.data, speed=SPEED, **options)
