import pytest
import torch
from scipy.stats import qmc

from gpytorch_wave.simulation import latin_hypercube

CUBE = ((0, 0, 0), (1, 1, 1))


@pytest.mark.parametrize("count", [1, 2, 17])
def test_each_slice_of_each_axis_holds_one_sensor(count):
    low, sides = torch.tensor([-5.0, 0, 100]), torch.tensor([1.0, 20, 3])
    slices = ((latin_hypercube(count, (low, low + sides)) - low) / sides * count).long()
    assert slices.sort(dim=0).values.T.tolist() == [list(range(count))] * 3


def test_is_better_spread_than_the_best_of_many_random_designs():
    designs = (torch.from_numpy(qmc.LatinHypercube(3, seed=seed).random(30)) for seed in range(200))
    assert torch.pdist(latin_hypercube(30, CUBE)).min() > max(torch.pdist(each).min() for each in designs)


def test_the_seed_fixes_the_layout():
    assert torch.equal(latin_hypercube(5, CUBE, seed=1), latin_hypercube(5, CUBE, seed=1))
    assert not torch.equal(latin_hypercube(5, CUBE, seed=1), latin_hypercube(5, CUBE, seed=2))


@pytest.mark.parametrize("count", [0, 2.5])
def test_a_bad_count_is_refused(count):
    with pytest.raises(ValueError, match="count"):
        latin_hypercube(count, CUBE)
