import gpytorch
import pytest
import torch

import gpytorch_wave as gw
from gpytorch_wave.kernels import ProfileInterpolationKernel
from gpytorch_wave.models.exact import gaussian_likelihood
from gpytorch_wave.training.checkpoint import Checkpoint
from tests.references import StockGP, radial_kernel
from tests.scenes import BUMP, NOISE, SPEED, record

DATA = record([BUMP], 10, samples=50)


def near_truth():
    radial = radial_kernel("position", (0.58, 0.37, 0.48), 1.4, 0.3, 0.15, coordinate="r")
    return ProfileInterpolationKernel(radial, grid_size=24)


def build(kind):
    likelihood = gaussian_likelihood(torch.tensor(0.05, dtype=torch.float64))
    if kind == "exact":
        return StockGP(DATA.inputs, DATA.values, likelihood, near_truth()), None
    if kind == "streaming":
        return gw.models.StreamingWaveGP(near_truth(), 0.05), DATA
    return gw.models.ProfileSVGP(near_truth(), likelihood), gw.data.minibatches(DATA, 128)


@pytest.mark.parametrize("kind", ["exact", "streaming"])
def test_adam_then_lbfgs_reach_the_truth(kind, capsys):
    model, data = build(kind)
    first, second = gw.train_adam(model, data=data, steps=10, lr=0.005, progress=True), gw.train_lbfgs(model, data=data)
    assert len(first) == 10 and second[-1] < second[0] < first[0]
    assert "10/10" in capsys.readouterr().err and not model.training
    assert model.covar_module.radial_kernel.speed.item() == pytest.approx(SPEED, rel=0.02)
    assert model.likelihood.noise.sqrt().item() == pytest.approx(NOISE, rel=0.1)


@pytest.mark.parametrize("train", [gw.train_adam, gw.train_lbfgs])
def test_any_gpytorch_model_trains(train):
    x = torch.linspace(0, 3, 30)
    model = StockGP(x, x.sin(), gpytorch.likelihoods.GaussianLikelihood(), gpytorch.kernels.RBFKernel())
    twin = StockGP(x, x.cos(), gpytorch.likelihoods.GaussianLikelihood(), gpytorch.kernels.MaternKernel())
    for one in (model, gpytorch.models.IndependentModelList(model, twin)):
        losses = train(one, steps=30)
        assert losses[-1] < losses[0] - 0.1


@pytest.mark.parametrize(("kind", "train"), [("svgp", gw.train_adam), ("streaming", gw.train_lbfgs)])
def test_an_interrupted_run_resumes_to_the_same_end(kind, train, tmp_path, monkeypatch):
    def run(**options):
        model, data = build(kind)
        return train(model, data=data, steps=14, checkpoint_every=3, **options), model.state_dict()

    expected, save = run(), Checkpoint.save

    def die_on_the_third_save(self, losses):
        if len(losses) > 6:
            raise KeyboardInterrupt
        save(self, losses)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", die_on_the_third_save)
        run(checkpoint=tmp_path / "state.pt")
    assert len(torch.load(tmp_path / "state.pt")["losses"]) == 6
    torch.testing.assert_close(run(checkpoint=tmp_path / "state.pt"), expected, rtol=0, atol=0)


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "state.pt"
    gw.train_adam(build("streaming")[0], data=DATA, steps=2, checkpoint=path)
    with pytest.raises(ValueError, match="other data"):
        gw.train_adam(build("streaming")[0], data=record([BUMP], 10, 50, seed=1), steps=2, checkpoint=path)
    with pytest.raises(ValueError, match="other data"):
        gw.train_adam(build("streaming")[0], data=gw.SensorData(2 * DATA.inputs, DATA.values), checkpoint=path)
    with pytest.raises(ValueError, match="model"):
        gw.train_adam(build("exact")[0], steps=2, checkpoint=path)
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a checkpoint"):
        gw.train_adam(build("exact")[0], steps=2, checkpoint=path)
    assert path.read_text() == "my notes"


def test_divergence_is_an_error_that_leaves_sound_parameters():
    model, _ = build("exact")
    with pytest.raises(FloatingPointError, match="smaller learning rate"):
        gw.train_adam(model, steps=20, lr=1e3)
    assert model.likelihood(model.train()(DATA.inputs)).log_prob(DATA.values).isfinite()


def test_a_gradient_that_is_not_finite_spoils_neither_the_model_nor_the_checkpoint(tmp_path):
    model, path = build("exact")[0], tmp_path / "state.pt"
    gw.train_adam(model, steps=1, checkpoint=path)
    saved = path.read_bytes()
    model.likelihood.raw_noise.register_hook(lambda gradient: gradient * torch.nan)
    with pytest.raises(FloatingPointError, match="gradient"):
        gw.train_adam(model, steps=2, checkpoint=path)
    assert path.read_bytes() == saved and all(one.isfinite().all() for one in model.parameters())


def test_misuse_names_its_cause():
    model, loader = build("svgp")
    with pytest.raises(ValueError, match="data="):
        gw.train_adam(model)
    with pytest.raises(ValueError, match="same rows"):
        gw.train_lbfgs(model, data=loader)
