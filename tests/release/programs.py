"""What a user of a release ran and stored. Only public names appear here, and the code must stay as it is."""

import contextlib
import io
import json

import gpytorch
import numpy as np
import torch

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.cli import main
from gpytorch_wave.simulation import RadialSource, bump, exact_solution, latin_hypercube, ring

SPEED, DELAY = 1.5, 0.05
BUMP = RadialSource("position", (0.6, 0.35, 0.5), bump(0.22, 1.0), 0.22)
SHELL = RadialSource("velocity", (0.3, 0.6, 0.65), ring(0.05, 0.18, 20.0), 0.18)
MODELS = ["exact", "streaming", "profile_svgp", "inducing_svgp", "botorch"]


def simulate(sources, delay=0.0):
    times = torch.linspace(0, 0.8, 50, dtype=torch.float64)
    inputs = gw.SensorData.from_traces(latin_hypercube(10, ((0, 0, 0), (1, 1, 1))), times, torch.zeros(10, 50)).inputs
    values = exact_solution(sources, inputs - inputs.new_tensor([0, 0, 0, delay]), SPEED)
    return gw.SensorData(inputs, values + 0.02 * torch.tensor(np.random.default_rng(0).standard_normal(len(values))))


def fits():
    one = simulate([BUMP])
    louder = gw.SensorData(one.inputs, one.values * (0.6 + 0.1 * one.sensor_index))
    return {
        "radial": gw.fit(simulate([BUMP, SHELL]), ["position", "velocity"]),
        "pulse_with_gains": gw.fit(louder, ["pulse"], delay=None, gains=True),
        "svgp": gw.fit(one, ["position"], method="svgp"),
        "volume": gw.fit(one, ["volume"], speed=SPEED, region=((0.3, 0.05, 0.2), (0.9, 0.65, 0.8)), spacing=0.15),
    }


def answers(result, inputs):
    """All that a saved fit says, as plain values."""
    scalars = ("speed", "speed_stderr", "delay", "delay_stderr", "noise", "log_likelihood", "explained_variance")
    with torch.no_grad():
        model = result.model(inputs)
        numbers = {
            "scalars": torch.tensor([getattr(result, name) for name in scalars], dtype=torch.float64),
            "centers": torch.stack([torch.stack([one.center, one.center_stderr]) for one in result.sources]),
            "radii": torch.tensor([one.radius for one in result.sources], dtype=torch.float64),
            "sensors": torch.column_stack(list(result.sensors[1:5])),
            "predict": torch.stack(result.predict(inputs)),
            "initial_position": torch.stack(result.initial_position(inputs[:, :3])),
            "initial_velocity": torch.stack(result.initial_velocity(inputs[:, :3])),
            "model": torch.stack([model.mean, model.variance, result.model.covar_module(inputs, diag=True)]),
        }
    words = [[one.kind for one in result.sources], result.sensors.names, list(result.warnings)]
    return {"numbers": {name: value.tolist() for name, value in numbers.items()}, "words": words}


def build(name, data):
    """An untrained model of this name, and the data that its training loop takes."""
    speed = kernels.WaveSpeed(1.45, dtype=torch.float64)

    def radial(cls, source):
        base = gpytorch.kernels.MaternKernel(2.5).double()
        base.lengthscale = torch.tensor(0.05, dtype=torch.float64)
        return cls(base, source.center, speed, 0.25)

    position, velocity = radial(kernels.RadialPositionKernel, BUMP), radial(kernels.RadialVelocityKernel, SHELL)
    fast = gpytorch.kernels.ScaleKernel(kernels.ProfileInterpolationKernel(position, 12)).double()
    fast = kernels.ProfileInterpolationKernel(velocity, 12) + fast
    likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
    if name == "exact":
        return gw.models.ExactWaveGP(data.inputs, data.values, covar_module=fast, delay=DELAY), None
    if name == "streaming":
        return gw.models.StreamingWaveGP(fast, 0.05, DELAY), data
    if name == "profile_svgp":
        return gw.models.ProfileSVGP(fast, likelihood, DELAY), data
    if name == "inducing_svgp":
        return gw.models.InducingPointSVGP(position, likelihood, data.inputs, 12), data
    from gpytorch_wave.botorch import SingleTaskWaveGP

    return SingleTaskWaveGP(data.inputs, data.values[:, None], covar_module=fast, delay=DELAY), None


def predictions(model, data, inputs):
    if isinstance(model, gw.models.StreamingWaveGP):
        model.condition(data)
    with torch.no_grad():
        posterior = model.eval()(inputs)
    return torch.stack([posterior.mean, posterior.variance]).tolist()


def train(loop, data, steps, checkpoint):
    """The losses of a run that keeps a checkpoint."""
    if loop == "adam":
        model, _ = build("profile_svgp", data)
        return gw.train_adam(model, data=gw.data.minibatches(data, 128), steps=steps, checkpoint=checkpoint)
    model, _ = build("streaming", data)
    return gw.train_lbfgs(model, data=data, steps=steps, tolerance=0, checkpoint=checkpoint)


def json_summary(data, folder):
    np.save(folder / "rows.npy", torch.column_stack([data.inputs, data.values]).numpy())
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main(["fit", str(folder / "rows.npy"), "--sources", "position", "--json", "--no-figures", "--out", str(folder)])
    return json.loads(printed.getvalue())
