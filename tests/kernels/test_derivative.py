"""Observations of derivatives, against autograd through the wrapped kernel."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel
from torch.testing import assert_close

import gpytorch_wave as gw
from gpytorch_wave import kernels
from gpytorch_wave.kernels import DerivativeKernel
from gpytorch_wave.operators.features import dense_features
from gpytorch_wave.simulation import exact_solution
from tests.kernels.catalogue import KERNELS, assert_near, perturbed
from tests.models.builders import DATA, POINTS, build, moments, pair, use_chunks
from tests.models.test_wave_normal import never_dense
from tests.operators.test_fast_path import botorch_settings
from tests.references import dense_log_likelihood, radial_kernel, random_inputs
from tests.scenes import BUMP, SPEED, ball, record

BOX = ((0.3, 0.4, 0.5), (0.6, 0.7, 0.5))
WRAPPED = {
    **{name: KERNELS[name] for name in KERNELS if name.startswith(("interpolated", "point"))},
    "no radius": lambda: kernels.ProfileInterpolationKernel(radial_kernel("pulse", radius=None, lengthscale=0.5), 30),
    "volume position": lambda: kernels.VolumePositionKernel(BOX, 0.3, 0.5),
    "volume velocity": lambda: kernels.VolumeVelocityKernel(BOX, 0.3, 0.5),
    "sum": pair,
}


def mixed(x, seed=0):
    weights = torch.randn(len(x), 5, dtype=x.dtype, generator=torch.Generator().manual_seed(seed))
    return DerivativeKernel.rows(x, value=weights[:, 0], gradient=weights[:, 1:4], rate=weights[:, 4])


def observe(function, rows):
    """What each row sees of a function that maps rows of x, y, z, t to rows of values."""
    value, slope = torch.autograd.functional.jvp(function, rows[:, :4], rows[:, 5:], create_graph=True)
    return rows[:, 4:5] * value + slope


@pytest.mark.parametrize("name", WRAPPED)
def test_the_covariance_is_the_derivative_of_the_wrapped_one(name):
    inner = perturbed(WRAPPED[name]())
    first, second = mixed(random_inputs(30)), mixed(random_inputs(20, seed=1), seed=1)
    expected = observe(lambda a: observe(lambda b: inner(b, a).to_dense(), second).T, first)
    kernel = DerivativeKernel(inner)
    assert_near(kernel(first, second).to_dense(), expected, 1e-9)
    assert_near(kernel(first[:20], second, diag=True), kernel(first[:20], second).to_dense().diagonal(), 1e-9)


@pytest.mark.parametrize("name", ["interpolated position", "interpolated pulse", "volume position", "volume velocity"])
def test_derivatives_at_and_near_the_centre_and_the_start(name):
    kernel = DerivativeKernel(WRAPPED[name]().double())
    maps = kernel.feature_maps()
    center = maps[0].geometry[0, :3].detach()
    x = torch.stack([torch.cat([center + r, center.new_tensor([t])]) for r in (0, 1e-7, 1e-3) for t in (0, 0.21)])
    rows, step = mixed(x), 2e-5
    ahead, behind = (dense_features(maps, x + sign * step * rows[:, 5:]) for sign in (1, -1))
    assert_near(
        dense_features(maps, rows), rows[:, 4:5] * dense_features(maps, x) + (ahead - behind) / (2 * step), 1e-3
    )


@pytest.mark.parametrize("name", ["interpolated velocity", "volume position"])
def test_gradients_in_parameters_and_rows(name):
    kernel, rows = DerivativeKernel(perturbed(WRAPPED[name]())), mixed(random_inputs(8)).requires_grad_()
    assert torch.autograd.gradcheck(lambda *_: kernel(rows).to_dense(), (rows, *kernel.parameters()), fast_mode=True)


@pytest.mark.parametrize("name", ["exact", "stock"])
@pytest.mark.parametrize("chunk", [10**6, 250])
def test_likelihood_and_posterior_are_exact_and_fast(name, chunk, monkeypatch):
    use_chunks(monkeypatch, chunk)
    rows, test = mixed(random_inputs(850)), mixed(POINTS, seed=1)
    y, kernel = rows[:, 3].sin(), DerivativeKernel(pair())
    model = build(name, kernel)
    model.set_train_data(rows, y, strict=False)
    with botorch_settings(), never_dense():
        found, (mean, variance) = model.likelihood(model(rows)).log_prob(y), moments(model.eval(), test)
    joint, noise = kernel(torch.cat([rows, test])).to_dense(), model.likelihood.noise
    expected = dense_log_likelihood(joint[:850, :850], noise, y)
    assert_close(
        *([v, *torch.autograd.grad(v, [*model.parameters()])] for v in (found, expected)), rtol=1e-5, atol=1e-4
    )
    gain = torch.linalg.solve(joint[:850, :850] + noise * torch.eye(850), joint[:850, 850:]).T
    assert_close(
        (mean, variance), (gain @ y, (joint[850:, 850:] - gain @ joint[:850, 850:]).diagonal()), rtol=1e-5, atol=1e-6
    )


def test_probes_without_any_value_of_the_field_recover_a_delayed_source():
    x, delay = record([BUMP], 6, samples=60).inputs + torch.tensor([0, 0, 0, 0.001]), 0.25
    rows = torch.cat([DerivativeKernel.rows(x[:180], gradient=(0.6, 0, 0.8)), DerivativeKernel.rows(x[180:], rate=1)])
    ahead, behind = (exact_solution(BUMP, x + step * rows[:, 5:], SPEED) for step in (1e-5, -1e-5))
    rows[:, 3] += delay
    radial = radial_kernel("position", BUMP.center, SPEED, 0.28, 0.15, coordinate="r")
    kernel, y = DerivativeKernel(kernels.ProfileInterpolationKernel(radial, 24)), (ahead - behind) / 2e-5
    exact = gw.models.ExactWaveGP(rows, y, build("exact").likelihood, kernel, delay=delay)
    svgp = gw.models.ProfileSVGP(kernel.requires_grad_(False), exact.likelihood.requires_grad_(False), delay)
    gw.train_adam(svgp, data=(rows, y), steps=1, natural_lr=1.0)
    truth = exact_solution(BUMP, torch.nn.functional.pad(ball(BUMP), (0, 1)), SPEED)
    for model in (exact, svgp):
        assert gw.metrics.relative_error(model.wave_posterior().initial_position(ball(BUMP)).mean, truth) < 0.02
        assert_close(moments(model, POINTS), moments(exact, DerivativeKernel.rows(POINTS)))


def test_a_model_of_the_field_predicts_its_derivatives():
    model, rows = build("streaming", DerivativeKernel(pair())).condition(DATA), mixed(POINTS + 0.003)
    expected = moments(model, rows)
    assert_close(expected[0], observe(lambda x: model(x).mean[:, None], rows)[:, 0])
    other = build("streaming", DerivativeKernel(pair()))
    other.load_state_dict(model.state_dict())
    assert_close(moments(other, rows), expected)


def test_batches_and_columns():
    rows = mixed(random_inputs(9))
    inner = perturbed(KERNELS["interpolated pulse"](batch_shape=torch.Size([2])))
    found = DerivativeKernel(inner, active_dims=list(range(8, -1, -1)))(rows.flip(-1)).to_dense()
    assert_near(found[1], DerivativeKernel(inner[1])(rows).to_dense(), 1e-9)


def test_misuse_names_its_cause():
    x = random_inputs(5)
    for kernel in (KERNELS["position"](), ScaleKernel(pair() + gpytorch.kernels.RBFKernel()), KERNELS["derivative"]()):
        with pytest.raises(TypeError, match=r"O\(n\) kernels, not a"):
            DerivativeKernel(kernel)
    with pytest.raises(ValueError, match="DerivativeKernel.rows"):
        DerivativeKernel(pair())(mixed(x)[:, :8]).to_dense()
    with pytest.raises(ValueError, match=r"gradient must have shape \(3,\) or \(5, 3\)"):
        DerivativeKernel.rows(x, gradient=1.0)
    with pytest.raises(ValueError, match="rate holds 1 NaN"):
        DerivativeKernel.rows(x, rate=torch.nan)
    with pytest.raises(ValueError, match="columns x, y, z, t"):
        build("streaming").condition(DATA)(mixed(x))
    with pytest.raises(ValueError, match="give each radial kernel a radius"):
        build("exact", DerivativeKernel(WRAPPED["no radius"]())).wave_posterior()
