"""The full posterior of a source's centre and the wave speed, by NUTS, beside `fit`'s standard errors.

It needs Pyro: pip install ".[pyro]" in the project's folder.
"""

import argparse
from copy import deepcopy

import pyro
import torch
from gpytorch.priors import LogNormalPrior, NormalPrior
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value

import gpytorch_wave as gw
from gpytorch_wave.simulation import RadialSource, bump, exact_solution, latin_hypercube

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short chain")
args = parser.parse_args()
pyro.set_rng_seed(0)

source = RadialSource("position", (0.6, 0.35, 0.5), bump(0.22), 0.22)
sensors, times = latin_hypercube(12, ((0, 0, 0), (1, 1, 1))), torch.linspace(0, 0.8, 70, dtype=torch.float64)
inputs = gw.SensorData.from_traces(sensors, times, torch.zeros(12, 70)).inputs
values = exact_solution(source, inputs, speed=1.5) + 0.02 * torch.randn_like(inputs[:, 0])

# The likelihood has many narrow peaks, and no chain crosses between them. The fit finds the highest one.
result = gw.fit(gw.SensorData(inputs, values), ["position"])
model = deepcopy(result.model).train().requires_grad_(False)
radial = next(part for part in model.modules() if isinstance(part, gw.kernels.RadialPositionKernel))

# NUTS samples whatever has a prior. Here the waveform is integrated out, and its prior and the noise stay as fitted.
radial.register_prior("center_prior", NormalPrior(inputs.new_full((3,), 0.5), 0.5), "center")
radial.wave_speed.register_prior("speed_prior", LogNormalPrior(inputs.new_zeros(()), 1.0), "speed")
start = {name: read(module).clone() for name, module, _, read, _ in model.named_priors()}


def observe() -> None:
    sampled = model.pyro_sample_from_prior()
    pyro.sample("values", sampled.likelihood(sampled(*model.train_inputs)), obs=model.train_targets)


# The posterior is about as wide in every direction, so a short warm-up has only the step size to find.
sampler = NUTS(observe, step_size=1e-3, adapt_mass_matrix=False, init_strategy=init_to_value(values=start))
warmup, draws = (15, 80) if args.quick else (100, 1000)
chain = MCMC(sampler, num_samples=draws, warmup_steps=warmup, disable_progbar=args.quick)
chain.run()
model.pyro_load_from_samples(chain.get_samples())  # now a batch of models, one for each draw

found = result.sources[0]
drawn = torch.column_stack([radial.center, radial.speed])
fitted = zip([*found.center, result.speed], [*found.center_stderr, result.speed_stderr], strict=True)
for name, column, (estimate, error) in zip(("x", "y", "z", "speed"), drawn.T, fitted, strict=True):
    print(f"{name:>5}: NUTS {column.mean():.5f} +- {column.std():.5f}, fit {estimate:.5f} +- {error:.5f}")

point = inputs.new_tensor([[0.6, 0.35, 0.7, 0.1]])
each = model.eval()(point)
spread = (each.variance.mean() + each.mean.var()).sqrt()
mean, stddev = result.predict(point)
print(f"field: NUTS {each.mean.mean():.5f} +- {spread:.5f}, fit {mean.item():.5f} +- {stddev.item():.5f}")
