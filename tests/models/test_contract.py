"""What every model does with every kernel: GPyTorch's habits, against the dense formula."""

import io
from functools import partial

import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior
from torch.utils.data import DataLoader, IterableDataset

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.models import WaveNormal
from gpytorch_wave.operators import distributed
from tests.kernels.catalogue import KERNELS, RECORDING_KERNELS, SENSORS, VOLUMES, assert_near, perturbed, sensor_rows
from tests.models.builders import DATA, MODELS, POINTS, as_subclass, build, informed, moments, pair, with_a_mean
from tests.references import dense_log_likelihood, random_inputs

ALL = KERNELS | RECORDING_KERNELS | VOLUMES
ROWS = sensor_rows()
NEW = torch.vstack([ROWS[::4] + torch.tensor([0, 0, 0, 0.05]), random_inputs(3), ROWS.new_tensor([1.9, 1.9, 1.9, 0])])
NOISE = 0.05**2
OWN = [name for name in MODELS if name != "stock"]
WITH_A_DELAY = ["exact", "streaming", "profile svgp"]


def conditional(kernel, x, y, new):
    """The mean and the variance at `new`, by the dense formula."""
    with torch.no_grad():
        cross = kernel(new, x).to_dense()
        solved = torch.linalg.solve(kernel(x).to_dense() + NOISE * torch.eye(len(x)), cross.T)
        return y @ solved, kernel(new, diag=True) - (cross * solved.T).sum(1)


@pytest.mark.parametrize("kernel_name", ALL)
@pytest.mark.parametrize("name", MODELS)
def test_it_predicts_what_the_dense_formula_does(name, kernel_name):
    kernel = perturbed(ALL[kernel_name]())
    data = gw.SensorData(ROWS, torch.sin(7 * ROWS.sum(1)))
    if name in ("streaming", "profile svgp") and not getattr(kernel, "_has_features", False):
        with pytest.raises(ValueError, match=r"needs O\(n\) kernels"):
            informed(build(name, kernel, data), data)
        return
    model = informed(build(name, kernel, data), data)
    mean, variance = conditional(kernel, ROWS, data.values, NEW)
    x = NEW.clone().requires_grad_()
    posterior = model(x)
    tolerance = 2e-2 if name == "inducing svgp" else 1e-5
    assert_near(posterior.mean.detach(), mean, tolerance)
    assert_near(posterior.variance.detach(), variance, tolerance)

    learned = [one for one in model.parameters() if one.requires_grad]
    slopes = torch.autograd.grad(posterior.stddev.sum(), [x, *learned], allow_unused=True)
    assert all(one.isfinite().all() for one in slopes if one is not None)
    with gpytorch.settings.prior_mode(True), torch.no_grad():
        assert_near(model(NEW).covariance_matrix, kernel(NEW).to_dense(), 1e-10)
        assert not model(NEW).mean.any()


@pytest.mark.parametrize("name", OWN)
def test_a_subclass_s_forward_is_used(name):
    model = with_a_mean(build(name, **({"count": 180} if name == "inducing svgp" else {})))
    with torch.no_grad():
        residuals = DATA.values - model.plane(DATA.inputs)
        mean, variance = conditional(model.covar_module, 1.05 * DATA.inputs, residuals, 1.05 * POINTS)
        mean = mean + model.plane(POINTS)
    found = moments(informed(model))
    if name == "inducing svgp":  # its points were chosen for rows in the first unit
        assert (found[0] - mean).norm() < 0.2 * (model.plane(POINTS)).norm()
        assert model.plane.bias.grad.abs() > 0 and model.unit.grad.abs() > 0
    else:
        assert_near(found[0], mean, 1e-5)
        assert_near(found[1], variance, 1e-5)


def test_a_stream_s_likelihood_has_gradients_in_what_its_forward_learns(monkeypatch):
    monkeypatch.setattr(distributed, "chunk_rows", lambda *_: 50)
    model = with_a_mean(build("streaming"))
    covariance = model.covar_module(DATA.inputs * model.unit).to_dense()
    expected = dense_log_likelihood(covariance, model.likelihood.noise, DATA.values - model.plane(DATA.inputs))
    found = model.log_marginal_likelihood(DATA)
    slopes = (torch.autograd.grad(one, list(model.parameters())) for one in (found, expected))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*slopes, rtol=1e-5, atol=1e-4)


def test_a_forward_with_other_weights_than_q_is_refused():
    model = as_subclass(build("profile svgp"), lambda self, x: WaveNormal(0 * x[:, 0], self.covar_module.kernels[0](x)))
    with pytest.raises(ValueError, match="one variable for each"):
        model(POINTS)


@pytest.mark.parametrize("name", MODELS)
def test_active_dims_pick_the_columns_and_the_delay_follows(name):
    options = {"delay": 0.2} if name in WITH_A_DELAY else {}
    late = torch.tensor([0, 0, 0, options.get("delay", 0)], dtype=torch.float64)
    order = [3, 0, 1, 2]
    data = gw.SensorData((DATA.inputs + late)[:, order], DATA.values)
    model = informed(build(name, pair(active_dims=(1, 2, 3, 0)), data, **options), data)
    for found, expected in zip(moments(model, (POINTS + late)[:, order]), moments(informed(build(name))), strict=True):
        assert_near(found, expected, 1e-4)


@pytest.mark.parametrize("name", ["profile svgp", "inducing svgp"])
def test_an_svgp_takes_rows_with_further_columns(name):
    def widened(x):
        return torch.column_stack([x[:, :1].sin(), x])

    kernel, likelihood = pair(active_dims=(1, 2, 3, 4)), build(name).likelihood
    more = (widened(DATA.inputs),) if name == "inducing svgp" else ()
    model = informed(type(build(name))(kernel, likelihood, *more), (widened(DATA.inputs), DATA.values))
    assert_near(moments(model, widened(POINTS))[0], moments(informed(build(name)))[0], 1e-4)


@pytest.mark.parametrize("name", ["exact", "profile svgp"])
def test_a_delay_that_is_made_a_parameter_is_learned(name):
    model = informed(build(name))
    model.delay = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))
    gw.train_adam(model, data=None if name == "exact" else DATA, steps=1)
    assert model.delay != 0


def test_a_stream_that_has_no_posterior_says_so():
    model = build("streaming")
    gw.train_adam(model, data=DATA, steps=1)
    for call in (partial(model, POINTS), model.wave_posterior):
        with pytest.warns(UserWarning, match=r"call condition\(data\)"):
            call()


@pytest.mark.parametrize("name", ["stock", "exact", "profile svgp", "inducing svgp"])
def test_each_prior_counts_once_under_the_stock_objective(name):
    def objective(with_priors):
        priors = [LogNormalPrior(torch.tensor(0.0).double(), 0.3) if with_priors else None for _ in range(2)]
        model = build(name, pair(kernels.WaveSpeed(1.4, speed_prior=priors[0], dtype=torch.float64)))
        if with_priors:
            model.likelihood.register_prior("noise_prior", priors[1], lambda likelihood: likelihood.noise)
        stock = partial(gpytorch.mlls.VariationalELBO, num_data=len(DATA))
        mll = (stock if "svgp" in name else gpytorch.mlls.ExactMarginalLogLikelihood)(model.likelihood, model)
        torch.manual_seed(0)
        return len(DATA) * mll(model(DATA.inputs), DATA.values).item()

    once = LogNormalPrior(0.0, 0.3).log_prob(torch.tensor([1.4, NOISE])).sum().item()
    assert objective(True) - objective(False) == pytest.approx(once, rel=1e-5)


def interpolated(**options):
    return kernels.ProfileInterpolationKernel(KERNELS["pulse"](**options), 12)


def between(far, factor, order):
    return kernels.MirroredKernel(interpolated(), gw.Wall.box((0, 0, 0), (far, 1, 1), factor), order)


UNLIKE = {
    "walls": (partial(between, 1.0, 0.9, None), partial(between, 1.1, 0.5, 1)),
    "learned walls": (partial(between, 1.0, None, 2), partial(between, 1.2, None, None)),
    "dimensions": (partial(interpolated, dimensions=2), interpolated),
    "point in a plane": (partial(KERNELS["point"], dimensions=2), KERNELS["point"]),
    "causal": (partial(interpolated, causal=True), interpolated),
    "causal response": (
        lambda: kernels.ResponseKernel(interpolated(), (0, 0.4), (1, -0.5), causal=True),
        lambda: kernels.ResponseKernel(interpolated(), (0, 0.1), (1, 2)),
    ),
    "hum": (RECORDING_KERNELS["hum"], lambda: kernels.HumKernel(SENSORS + 1, (3, 4))),
}


@pytest.mark.parametrize("setting", UNLIKE)
@pytest.mark.parametrize("name", OWN)
def test_the_state_holds_every_setting(name, setting):
    data = gw.SensorData(ROWS - torch.tensor([0, 0, 0, 0.2]), torch.sin(7 * ROWS.sum(1)))
    saved = informed(build(name, UNLIKE[setting][0]().double(), data), data)
    receiver = build(
        name, UNLIKE[setting][1]().double(), gw.SensorData(ROWS + 1, data.values) if setting == "hum" else data
    )
    if name == "exact":
        receiver.set_train_data(data.inputs, data.values)
    torch.save(saved.state_dict(), file := io.BytesIO())
    receiver.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.testing.assert_close(moments(receiver.eval(), NEW[:4]), moments(saved, NEW[:4]))
    torch.testing.assert_close(
        receiver.covar_module(data.inputs).to_dense(), saved.covar_module(data.inputs).to_dense()
    )


def test_a_checkpoint_of_other_walls_is_refused(tmp_path):
    gw.train_adam(build("exact", between(1.0, 0.9, 1).double()), steps=1, checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match="other walls"):
        gw.train_adam(build("exact", between(1.1, 0.9, 1).double()), steps=2, checkpoint=tmp_path / "run.pt")


@pytest.mark.parametrize("name", ["exact", "streaming", "profile svgp"])
def test_float32_rows_find_their_sensor(name):
    origin = torch.tensor([30.0, 20.0, 1.5], dtype=torch.float64)
    sensors = origin + 0.04 * SENSORS
    x = gw.SensorData.from_traces(sensors, torch.linspace(0.2, 1, 20).double(), torch.zeros(3, 20)).inputs

    def kernel():
        source = kernels.PointSourceKernel(origin + 0.4, 1.1, radius=0.3).double()
        return kernels.SensorErrorKernel(source, sensors, gains=[1, -1, 2]) + kernels.HumKernel(sensors).double()

    y = kernel()(x).to_dense()[:, 30].detach()
    single = gw.SensorData(x.float(), y.float())
    found = moments(informed(build(name, kernel(), single), single), x.float())[0]
    assert_near(found.double(), conditional(kernel(), x, y, x)[0], 1e-3)


class Batches(IterableDataset):
    def __iter__(self):
        return zip(DATA.inputs.split(60), DATA.values.split(60), strict=True)


def test_an_iterable_data_set_trains_and_resumes(tmp_path):
    def run(data, *lengths, **options):
        for steps in lengths:
            model = build("profile svgp")
            mll = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(DATA))
            losses = gw.train_adam(model, data=data, mll=mll, steps=steps, **options)
        return losses

    expected = run(DataLoader(list(Batches()), batch_size=None), 7)
    assert run(DataLoader(Batches(), batch_size=None), 4, 7, checkpoint=tmp_path / "run.pt") == pytest.approx(expected)
    assert run(Batches(), 7) == pytest.approx(expected)
    with pytest.raises(ValueError, match="needs the number of rows"):
        gw.train_adam(build("profile svgp"), data=Batches())


def test_the_loops_seed_no_other_device(monkeypatch):
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    before = torch.get_rng_state()
    gw.train_adam(build("profile svgp"), data=gw.data.minibatches(DATA, 90), steps=2)
    assert seeds == [] and torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(3)
    assert seeds == [3]


@pytest.mark.filterwarnings("ignore")
def test_torch_compile_runs_a_likelihood():
    inner = ScaleKernel(kernels.ProfileInterpolationKernel(KERNELS["pulse"](dimensions=2), 13))
    kernel = kernels.MirroredKernel(inner, [gw.Wall((0, 0, 0), (1, 0, 0))]) + ScaleKernel(RBFKernel())
    for model in (build("exact", pair(grid_size=11)), build("exact", kernel.double())):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

        def likelihood(model=model, mll=mll):
            return mll(model(DATA.inputs), DATA.values)

        values = torch.compile(likelihood, backend="eager")(), likelihood()
        torch.testing.assert_close(*values)
        torch.testing.assert_close(*(torch.autograd.grad(one, list(model.parameters())) for one in values))
