"""Priors under Pyro: gradients for NUTS, and models that load its samples."""

import pyro
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch.testing import assert_close

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.training.objective import Objective
from tests.kernels.catalogue import KERNELS, PLACE
from tests.models.builders import DATA, POINTS, build, moments, pair
from tests.references import random_inputs

# One kernel of each class and each way of reading its parameters.
NAMES = [name for name in KERNELS if not name.endswith(("in r", "velocity", "pulse", "plane", "walls"))] + [
    "volume",
    "shared speed",
    "added later",
]
FEW = gw.SensorData(random_inputs(14), random_inputs(14)[:, 3].cos())


def positive(log_median=0.0):
    return LogNormalPrior(torch.tensor(log_median).double(), torch.tensor(0.05).double())


def with_priors(name):
    """A kernel with a prior on every parameter that takes one."""
    options = {"speed_prior": positive(-0.7), "speed_constraint": Interval(0.1, 2)}
    if name == "volume":
        box = ((0.3, 0.4, 0.5), (0.6, 0.7, 0.5))
        return kernels.VolumePositionKernel(box, 0.3, 0.5, ard=True, variance_prior=positive(), **options).double()
    if name == "added later":
        kernel = KERNELS["point"]().double()
        kernel.register_prior("speed_prior", positive(-0.7), "speed")
        kernel.register_prior("radius_prior", positive(-0.5), "radius")
        return kernel
    if name == "shared speed":
        speed = kernels.WaveSpeed(0.5, dtype=torch.float64, **options)
        return pair(speed, center_prior=NormalPrior(torch.tensor(PLACE["center"]).double(), 0.02))
    if not any(word in name for word in ("stationary", "modal", "quadrature", "diffuse")):
        options |= {"radius_prior": positive(-0.5), "center_prior": NormalPrior(torch.tensor(PLACE["center"]), 0.02)}
    kernel = KERNELS[name](**options).double()
    for part in kernel.modules():
        if getattr(part, "has_lengthscale", False):
            prior = positive(part.lengthscale.log().item())
            part.register_prior("lengthscale_prior", prior, part._lengthscale_param, part._lengthscale_closure)
    return ScaleKernel(kernel, outputscale_prior=positive()).double()


def draw(model, seed):
    torch.manual_seed(seed)
    trace = pyro.poutine.trace(model.pyro_sample_from_prior).get_trace()
    return {name: trace.nodes[name]["value"] for name in trace.stochastic_nodes}


def at(model, values):
    return pyro.condition(model.pyro_sample_from_prior, values)()


def log_likelihood(model):
    return model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("kind", "count"), [("exact", 3), ("stock", 1)])
def test_each_loaded_sample_is_the_model_at_that_sample(name, kind, count):
    model = build(kind, with_priors(name), FEW)
    draws = [draw(model, seed) for seed in range(count)]
    expected = [moments(at(model, values).eval(), POINTS[::5]) for values in draws]
    if kind == "exact":
        moments(model.eval(), POINTS[::5])  # leaves a cache behind
    model.pyro_load_from_samples({key: torch.stack([values[key] for values in draws]) for key in draws[0]})
    mean, variance = moments(model.eval(), POINTS[::5].expand(count, -1, -1))
    assert mean.abs().max() > 0
    assert_close(list(zip(mean, variance, strict=True)), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["exact", "stock"])
def test_the_likelihood_has_a_gradient_in_every_sampled_value(name, kind):
    model = build(kind, with_priors(name), FEW)
    before, values = log_likelihood(model), draw(model, 0)
    leaves = [value.double().requires_grad_() for value in values.values()]
    assert torch.autograd.gradcheck(
        lambda *leaves: log_likelihood(at(model, dict(zip(values, leaves, strict=True)))),
        leaves,
        eps=1e-4 if name == "quadrature position" else 1e-6,
        rtol=1e-2,
        fast_mode=True,
    )
    assert log_likelihood(model) == before


def test_a_batch_of_kernels_loads_samples_of_one_speed():
    speed = kernels.WaveSpeed(0.5, speed_prior=positive())
    kernel = kernels.RadialPulseKernel(MaternKernel(), torch.rand(2, 3), speed, 0.9).double()
    kernel.pyro_load_from_samples({"wave_speed.speed_prior": torch.tensor([0.4, 0.6])})
    assert_close(kernel.speed.expand(kernel.center.shape[:-1]).float(), torch.tensor([[0.4, 0.4], [0.6, 0.6]]))


@pytest.mark.parametrize("name", ["exact", "streaming", "profile svgp"])
def test_a_prior_that_is_reached_twice_counts_once(name):
    def loss(with_prior):
        speed = kernels.WaveSpeed(1.5, speed_prior=positive() if with_prior else None, dtype=torch.float64)
        model = build(name, pair(speed))
        if with_prior:
            model.likelihood.register_prior("noise_prior", positive(-6.0), "noise")
        objective = Objective(model, None if name == "exact" else DATA, None, False)
        return objective(*next(objective.batches(0))) * len(DATA)

    priors = positive().log_prob(torch.tensor(1.5)) + positive(-6.0).log_prob(torch.tensor(0.05).double() ** 2)
    assert_close(loss(False) - loss(True), priors, rtol=1e-5, atol=0)
