"""The sizes of random effects, and the lines of a background."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from gpytorch_wave.proposals.lines import find_lines
from gpytorch_wave.scene.random_effects import Effect, learn_sizes


def test_the_likeliest_size_maximises_the_dense_likelihood():
    rng = np.random.default_rng(0)
    jacobian, design = 30 * rng.standard_normal((40, 3)), rng.standard_normal((40, 20))
    y = jacobian @ rng.standard_normal(3) + 2 * design @ rng.standard_normal(20) + rng.standard_normal(40)
    sizes = np.geomspace(0.5, 8, 200)
    dense = [
        multivariate_normal(cov=jacobian @ jacobian.T + s**2 * design @ design.T + np.eye(40)).logpdf(y) for s in sizes
    ]
    found = learn_sizes(y, jacobian, [Effect(design, 0.0)])
    assert (
        found.likeliest[0] == pytest.approx(sizes[np.argmax(dense)], rel=0.1) and found.cautious[0] > found.likeliest[0]
    )
    assert max(dense) - 6 < found.log_evidence < max(dense)
    assert not learn_sizes(rng.standard_normal(40), jacobian, [Effect(design, 0.0)]).likeliest.any()


@pytest.mark.parametrize("seed", range(3))
def test_lines_are_found_beside_a_pulse_and_not_in_noise(seed):
    noise = torch.randn(6, 500, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    times = torch.arange(500).double() / 1000
    values = noise + 80 * (-(((times - 0.2) / 0.004) ** 2)).exp()
    assert find_lines(times, values) is None
    hum = 2 * (2 * torch.pi * 49.7 * times + noise[:, :1]).sin() + (2 * torch.pi * 149.1 * times).cos() + noise[:, 1:2]
    lines = find_lines(times, values + hum)
    assert sorted(lines.frequencies.tolist()) == pytest.approx([49.7, 149.1], abs=0.1)
    assert (lines.table(times) - hum).std() < 0.15
