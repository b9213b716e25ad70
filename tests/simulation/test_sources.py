import pickle

import pytest
import torch

from gpytorch_wave.simulation import RadialSource, bump, paper_case, ring


def test_profiles_peak_at_twice_the_amplitude_and_vanish_outside():
    r = torch.tensor([0.0, 1.0, 1.5, 2.0, 3.0, 9.0], dtype=torch.float64)
    assert ring(1, 3, 5)(r).tolist() == pytest.approx([0, 0, 5, 10, 0, 0])
    assert bump(2, 3)(r).tolist() == pytest.approx([6, 3, 3 - 3 / 2**0.5, 0, 0, 0])


def test_a_source_is_cut_at_its_radius_and_keeps_shape_and_dtype():
    source = RadialSource("position", (1, 0, 0), torch.exp, 2.0)
    values = source(torch.tensor([[[1.0, 1, 0]], [[1, 0, 500]]]))
    torch.testing.assert_close(values, torch.tensor([[torch.e], [0]]))


def test_paper_cases_have_the_published_peaks_and_survive_pickling():
    mix = pickle.loads(pickle.dumps(paper_case("mix")))
    points = [[0.65, 0.3, 0.5], [0.3, 0.6, 0.8]]
    assert mix.initial_position(points).tolist() == pytest.approx([5, 0])
    assert mix.initial_velocity(points).tolist() == pytest.approx([0, 60])
    assert paper_case("ring").initial_position([0.5, 0.5, 0.725]).item() == pytest.approx(10)
    assert paper_case("ring").initial_velocity(points).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: RadialSource("pulse", (0, 0, 0), bump(1), 1), "kind"),
        (lambda: RadialSource("position", (0, 0), bump(1), 1), "center"),
        (lambda: RadialSource("position", (0, 0, 0), 3.0, 1), "profile"),
        (lambda: RadialSource("position", (0, 0, 0), bump(1), 0), "radius"),
        (lambda: RadialSource("position", (0, 0, 0), bump(1), 1)([[0, 0]]), "points"),
        (lambda: ring(2, 1), "inner < outer"),
        (lambda: bump(-1), "radius"),
        (lambda: paper_case("disc"), "'ring' and 'mix'"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
