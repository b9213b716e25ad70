import shutil
from collections import Counter

import pytest
import torch

from gpytorch_wave.simulation import SpeedMap, simulate, stepping

pytestmark = pytest.mark.filterwarnings("ignore:the initial")
PLANE = {"shape": (11, 10), "dimensions": 2, "order": 4, "speed": SpeedMap([[1, 0.7], [0.8, 0.9]], ((0, 0), (1, 1)))}


def values_and_gradient(shape=(11, 10, 8), speed=1, **options):
    position = torch.randn(shape, generator=torch.Generator().manual_seed(0)).requires_grad_()
    sensors, box = [[0.2, 0.8, 0.1], [0.9, 0.3, 0.6 if len(shape) == 3 else 0.1]], ((0, 0, 0), (1, 0.87, 0.65))
    data = simulate(position, speed=speed, sensors=sensors, times=[0.3, 1, 2], box=box, spacing=0.1, **options)
    return data.values.float(), *torch.autograd.grad(data.values.square().sum(), position)


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
@pytest.mark.filterwarnings("error:torch.compile failed")
@pytest.mark.parametrize("options", [{}, {"walls": "rigid"}, PLANE], ids=["absorbing", "rigid", "plane"])
def test_the_compiled_path_gives_the_eager_numbers(options, monkeypatch):
    eager = values_and_gradient(compiled=False, **options)
    monkeypatch.delattr(stepping.EagerStepper, "leap")
    monkeypatch.delattr(stepping.EagerStepper, "new_walls")
    torch.testing.assert_close(values_and_gradient(compiled=True, **options), eager)


def test_the_eager_path_runs_where_there_is_no_compiler(monkeypatch):
    def no_compiler(function):
        raise RuntimeError("no working C++ compiler")

    monkeypatch.setattr(stepping, "_compiled", no_compiler)
    with pytest.warns(UserWarning, match="eager path runs: no working C"):
        fallback = values_and_gradient(compiled=True)
    torch.testing.assert_close(fallback, values_and_gradient(compiled=False), atol=0, rtol=0)


def test_a_small_job_is_not_compiled(monkeypatch):
    monkeypatch.setattr(stepping, "_compiled", lambda function: pytest.fail("a small job was compiled"))
    assert values_and_gradient()[0].isfinite().all()


def test_a_run_is_compiled_once_its_repeats_have_cost_as_much(monkeypatch):
    calls = []
    monkeypatch.setattr(stepping, "_compiled", lambda function: calls.append(function) or function)
    monkeypatch.setattr(stepping, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(stepping, "_reads_so_far", Counter())
    eager = values_and_gradient()
    monkeypatch.setattr(stepping, "_WORTH_COMPILING", 2.5 * stepping._reads_so_far.total())
    values_and_gradient()
    values_and_gradient(walls="rigid")
    assert not calls
    torch.testing.assert_close(values_and_gradient(), eager)
    assert calls


def test_the_size_of_the_pieces_does_not_matter(monkeypatch):
    whole = values_and_gradient()
    monkeypatch.setattr(stepping, "_PIECE_BYTES", 1004)
    torch.testing.assert_close(values_and_gradient(), whole)
