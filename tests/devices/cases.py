"""The work that must give the same answer on every device. `tests/test_devices.py` runs it.

To add a case, write a function of the device under `@case()`. It returns tensors, which must lie on that device,
and plain numbers, in any lists or dictionaries. They are compared with what it returns for the CPU.
"""

import tempfile
from copy import deepcopy
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.settings import max_cholesky_size

import gpytorch_wave as gw
from gpytorch_wave import kernels
from tests import sounds
from tests.kernels.catalogue import KERNELS, RECORDING_KERNELS, VOLUMES, perturbed, sensor_rows
from tests.models.builders import DATA, MODELS, POINTS, build, informed, moments, pair
from tests.references import radial_kernel, random_inputs
from tests.rooms import hall
from tests.scenes import BUMP, SHELL, SPEED, record, scattered

CASES = {}
BOX = ((0.4, 0.15, 0.3), (0.8, 0.55, 0.7))
TRACES = record([BUMP], 7, samples=36)


def case(*variants, tolerance=1e-6):
    """Register a case, once for each variant, which is its second argument. The tolerance is relative."""

    def register(function):
        for variant in variants:
            CASES[f"{function.__name__}: {variant}"] = partial(function, variant=variant), tolerance
        if not variants:
            CASES[function.__name__] = function, tolerance
        return function

    return register


def on(device, data):
    return gw.SensorData(data.inputs.to(device), data.values.to(device))


@case(*KERNELS, *VOLUMES)
def kernel(device, variant):
    module, x = perturbed((KERNELS | VOLUMES)[variant]()).to(device), random_inputs(9).to(device)
    values = [module(x, x[:4]).to_dense(), module(x, diag=True), module(x) @ x]
    return values, torch.autograd.grad(sum(value.sum() for value in values), list(module.parameters()))


@case(*RECORDING_KERNELS)
def recording_kernel(device, variant):
    module, x = perturbed(RECORDING_KERNELS[variant]()).to(device), sensor_rows().to(device)
    values = [module(x, x[:4]).to_dense(), module(x, diag=True), module(x) @ x]
    return values, torch.autograd.grad(sum(value.sum() for value in values), list(module.parameters()))


@case("splines", "blobs")
def derivatives(device, variant):
    module = kernels.DerivativeKernel(pair() if variant == "splines" else VOLUMES["volume velocity"]().double())
    rows = module.rows(DATA.inputs.to(device), value=1, gradient=(0, 1, 2), rate=0.5)
    model = gw.models.ExactWaveGP(rows, DATA.values.to(device), covar_module=module.to(device))
    return gw.train_adam(model, steps=2), moments(model, rows[:20])


@case(*MODELS, "dense")
def model_that_has_predicted(device, variant):
    model = build("exact", radial_kernel("position", BUMP.center, SPEED)) if variant == "dense" else build(variant)
    moments(informed(model))
    x = random_inputs(40 if variant == "dense" else 801).to(device)
    with torch.no_grad():
        noisy = model.to(device).likelihood(model(x))
        draws = noisy.rsample(base_samples=x[:, 0].contiguous())
        assert noisy.rsample().device == x.device
    found = [moments(model, x[:30]), noisy.log_prob(draws)]
    if variant in ("exact", "streaming", "profile svgp"):
        posterior = model.wave_posterior()
        assert posterior.sample(2)(x).device == x.device
        found += [posterior.initial_velocity(x[:30, :3]), posterior.update(DATA, 0.1).predict(x[:30])]
    return found


@case("streaming", "profile svgp", "inducing svgp")
def state_from_the_cpu(device, variant):
    model = build(variant, pair(grid_size=6).to(device), on(device, TRACES)).to(device)
    model.load_state_dict(informed(build(variant)).state_dict())
    return moments(model.eval(), POINTS.to(device)), [value.isfinite() for value in model.state_dict().values()]


@case(*MODELS, tolerance=1e-2)  # the inducing values start from a random draw
def adam(device, variant):
    model = build(variant).to(device)
    data = {"streaming": DATA}.get(variant, gw.data.minibatches(DATA, 90) if "svgp" in variant else None)
    with tempfile.TemporaryDirectory() as folder:
        for steps in (2, 3):
            losses = gw.train_adam(model, data=data, steps=steps, checkpoint=Path(folder, "state.pt"))
    return losses, moments(model, POINTS.to(device))[1]


@case("exact", "streaming", tolerance=1e-4)
def lbfgs(device, variant):
    model = build(variant).to(device)
    return gw.train_lbfgs(model, data=on(device, DATA) if variant == "streaming" else None, steps=2)


@case()
def second_derivatives(device):
    posterior, x = informed(build("streaming")).to(device).wave_posterior(), POINTS.to(device)
    return torch.autograd.functional.hvp(lambda x: posterior.predict(x).mean.sum(), x, torch.ones_like(x))


@case()
def point_likelihood(device):
    centers = scattered(5).to(device)
    return gw.models.point_source_likelihood(on(device, DATA), centers, speed=SPEED, radius=0.1, noise=0.1)


@case(tolerance=1e-4)
def simulator(device):
    times = torch.linspace(0, 0.2, 8)
    data = gw.simulate(BUMP, speed=SPEED, sensors=scattered(6), times=times, spacing=1 / 24, device=device)
    return data.values, gw.simulation.exact_solution(BUMP, data.inputs, SPEED)


@case(tolerance=1e-4)
def simulator_in_2d(device):
    sensors, times = scattered(6) * torch.tensor([1, 1, 0]), torch.linspace(0, 0.2, 8)
    return gw.simulate(
        BUMP, speed=SPEED, sensors=sensors, times=times, spacing=1 / 24, device=device, dimensions=2
    ).values


@case(tolerance=1e-4)
def simulator_through_a_map(device):
    speed = gw.SpeedMap(torch.nn.Parameter(torch.tensor([[0.9, 1.0], [1.1, 1.0]])), BOX).to(device)
    source = gw.simulation.PointSource((0.5, 0.4, 0), lambda times: (4 * times).sin() ** 4)
    options = {"times": [0.3, 0.5], "spacing": 1 / 16, "order": 4, "dimensions": 2, "device": device}
    data = gw.simulate(sources=source, speed=speed, sensors=scattered(3) * torch.tensor([1, 1, 0]), **options)
    return data.values, torch.autograd.grad(data.values.sum(), speed.values)


LAZY = {
    "modes": lambda: kernels.ModalKernel(
        KERNELS["stationary position in a plane"](), ((-1, -1), (2, 2)), 2, tolerance=0.01
    ),
    "traces": lambda: kernels.VolumePositionKernel(
        BOX, 0.1, SPEED, base_kernel=RBFKernel().initialize(lengthscale=0.1)
    ),
    "scattered": lambda: kernels.VolumeVelocityKernel(BOX, 0.1, SPEED, dimensions=2),
    "a map": lambda: kernels.VolumePositionKernel(BOX, 0.2, gw.SpeedMap([[0.9, 1], [1, 0.8]], BOX), dimensions=2),
}


@case(*LAZY, tolerance=2e-2)
@mock.patch.multiple("gpytorch_wave.operators.lazy.choice", MOST_EXACT=0, _ALWAYS_EXACT=0, MOST_FEATURES=0)
@mock.patch("gpytorch_wave.operators.feature_operator._FEW_PAIRS", 0)
@mock.patch("gpytorch_wave.operators.blobs.lattice._FEW_PAIRS", {2: 0, 3: 0})
@mock.patch("gpytorch_wave.operators.blobs.simulated._FEW_PAIRS", 0)
def products(device, variant):
    x = (TRACES.inputs[:72] if variant == "traces" else 0.5 * random_inputs(30).abs()).to(device)
    module = LAZY[variant]().double().to(device)
    with max_cholesky_size(0):
        product = module(x) @ x
        gradients = torch.autograd.grad(product.sum(), [one for one in module.parameters() if one.requires_grad])
        model = gw.models.ExactWaveGP(x, x[:, 0], covar_module=module)
        assert model.likelihood(model(x)).log_prob(x[:, 0]).device == x.device
        return product, gradients, model.wave_posterior().predict(x[:3] / 2)


@case(tolerance=3e-2)
def field_from_scattered_rows(device):
    x = random_inputs(40).abs() * torch.tensor([1, 1, 0, 0.3])
    data = gw.SensorData(x, torch.sin(2 * x[:, 0] - 2 * x[:, 3]) + 0.05 * torch.sin(999 * x[:, 1]))
    with mock.patch("gpytorch_wave.kernels.modal._CHEAP_MODES", 16):
        result = _reloaded(gw.fit(data, ["field"], dimensions=2, speed=1, device=device), device)
    return result.predict(x.to(device)).mean


@case(tolerance=0.2)
def image_with_all_options(device):
    whole = record([BUMP], 7, samples=24)
    data = gw.SensorData(whole.inputs * torch.tensor([1, 1, 0, 1]), whole.values)
    options = {"response": "auto", "dimensions": 2, "nonnegative": True, "gains": True, "device": device}
    quick = mock.patch("gpytorch_wave.imaging.edges.tune", lambda learner, *_, **__: learner)
    with quick, mock.patch("gpytorch_wave.imaging.learning._STEPS", 1):
        result = gw.fit(data, ["volume"], speed=(0.99 * SPEED, SPEED), region=BOX, spacing=0.2, **options)
    assert all(one.device == POINTS.to(device).device for one in (*result.response, *result.focus))
    return result.speed, result.predict(POINTS.to(device)).stddev.isfinite().double()


@case(tolerance=0.1)
def oblique_image_through_a_probe_and_its_refit(device):
    data = record([BUMP], 7, samples=30)
    options = {"prior": "gaussian", "aperture": 0.05, "absorption": (0.1, 1.5), "spacing": 0.2, "device": device}
    with mock.patch("gpytorch_wave.imaging.gaussian._MOST_STEPS", 3):
        result = gw.fit(data, ["volume"], speed=SPEED, region=[(0, 0, 0.4), (1, 0, 0.6), (0, 1, 0.4)], **options)
        mean = result.refit(data).predict(POINTS.to(device)).mean
    assert result.sources[0].axes.device == mean.device
    return mean.isfinite().double()


FITS = {
    "position, from a stream": (BUMP, ["position"], {}),
    "velocity, by svgp": (SHELL, ["velocity"], {"speed": SPEED, "method": "svgp", "likelihood": "student_t"}),
    "point": (SHELL, ["point"], {"speed": SPEED}),
    "pulse, with gains and a delay": (BUMP, ["pulse"], {"delay": None, "gains": True}),
    "volume": (BUMP, ["volume"], {"speed": SPEED, "region": BOX, "spacing": 0.2}),
}


@case(*FITS, tolerance=3e-2)
@mock.patch("gpytorch_wave.fitting.variational._FEWEST_STEPS", 5)
def fit(device, variant):
    source, kinds, options = FITS[variant]
    data, x = record([source], 7, samples=36), POINTS.to(device)
    with tempfile.TemporaryDirectory() as folder:
        if "stream" in variant:
            np.save(Path(folder, "rows.npy"), torch.column_stack([data.inputs, data.values]).numpy())
            data = gw.SensorStream(folder)
        result = gw.fit(data, kinds, device=device, **options)
    loaded = _reloaded(result, device)
    assert result.sample(2).initial_position(x[:, :3]).device == x.device
    updated = loaded if variant == "volume" else loaded.update(TRACES)
    return result.speed, result.predict(x).mean, updated.predict(x).mean, moments(loaded.model, x)[0]


@case("click with hum", "tone", "two noises", "radial with faults", tolerance=1e-3)
def recording(device, variant):
    scene = sounds.Scene(0, sensors=7, samples=400)
    if variant == "radial with faults":
        data, kinds, options = sounds.with_faults(record([BUMP], 9, samples=50)), ["position"], {"speed": SPEED}
    else:
        signals = {"tone": [scene.tone()], "two noises": [scene.noise(), scene.noise()]}.get(variant, [scene.click()])
        traces = scene.record(*signals) + (scene.hum() if "hum" in variant else 0)
        data, kinds, options = (
            scene.data(traces),
            "auto" if len(signals) == 1 else ["signal"] * 2,
            {"speed": sounds.SPEED},
        )
    result = _reloaded(gw.fit(data, kinds, device=device, **options), device)
    x = data.inputs[::37].to(device)
    assert result.sample(2)(x).device == result.source_signal(0, x[:, 3]).stddev.device == x.device
    return result.sources[0].center, result.predict(x).mean, result.model(x).mean


@case("walls", "field", tolerance=0.1)
@hall.small_search()
@mock.patch("gpytorch_wave.operators.rooms.mirrored_basis._FEW_PAIRS", 0)  # the kernels' cases take all pairs
@mock.patch.multiple("gpytorch_wave.rooms.learning", _PURSUIT_ROUNDS=2, _RAY_ROUNDS=1, _HELD_OUT=2)
def room(device, variant):
    data, held = (
        hall.record(hall.scattered(7), 60 if variant == "field" else 110),
        hall.record(hall.scattered(2, 1), 90),
    )
    kinds, walls = (["field"], None) if variant == "field" else (["pulse"], gw.Wall.box(*hall.BOX))
    result = gw.fit(data, kinds, walls=walls, speed=(330, 350), device=device)
    return result.speed, _reloaded(result, device).predict(held.inputs.to(device)).mean


@case(tolerance=1e-3)
def diffuse_grid(device):
    data = on(device, hall.record(hall.scattered(7), 120))
    matrix = kernels.DiffuseFieldKernel([900, 2500], hall.SPEED, decay=5).double().to(device)(data.inputs)
    return matrix.evaluate_kernel().add_jitter(0.1).solve(data.values)


@cache
def _fitted():
    return gw.fit(TRACES, ["position"])


def _reloaded(result, device):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "fit.npz"))
        return gw.load(Path(folder, "fit.npz"), device=device)


@case()
def model_of_a_loaded_fit(device):
    return moments(_reloaded(_fitted(), "cpu").model.to(device), POINTS.to(device))


@case("with rows", "without rows")
def botorch_model(device, variant):
    from gpytorch_wave.botorch import model_from_result

    model, x = (
        model_from_result(_fitted() if variant == "with rows" else _reloaded(_fitted(), "cpu")),
        POINTS.to(device),
    )
    batched = deepcopy(model).condition_on_observations(POINTS[None, :5], POINTS[None, :5, :1])
    found = []
    for one in (model, batched):
        one.posterior(POINTS)
        found.append(one.to(device).posterior(x, observation_noise=True).variance)
    return found, model.condition_on_observations(x[:5], x[:5, :1]).posterior(x).mean


@case(tolerance=1e-3)
def placement(device):
    from gpytorch_wave.botorch import place_sensors, qTraceVarianceReduction

    times = torch.linspace(0, 0.6, 12)
    moved = qTraceVarianceReduction(_fitted(), times, X_pending=scattered(1)).to(device)
    chosen = place_sensors(_reloaded(_fitted(), device), 1, times=times, region=((0, 0, 0), (1, 1, 1)))
    return moved(scattered(4, seed=1)[:, None].to(device)), chosen
