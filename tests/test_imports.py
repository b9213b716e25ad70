"""What importing does to a fresh interpreter."""

import subprocess
import sys
from pathlib import Path

SCRIPT = """
import sys, warnings
import gpytorch, linear_operator, torch

def settings():
    values = {"dtype": torch.get_default_dtype(), "threads": torch.get_num_threads(),
              "grad": torch.is_grad_enabled(), "random": torch.get_rng_state().tolist()}
    for module in (gpytorch.settings, linear_operator.settings):
        for name, setting in vars(module).items():
            if isinstance(setting, type):
                for key in dir(setting):
                    if key.startswith(("_default", "_state", "_global")):
                        values[name, key] = getattr(setting, key)
    return values

before = settings()
import gpytorch_wave as gw
assert settings() == before
assert not {"botorch", "matplotlib"} & set(sys.modules)

import botorch
assert settings() != before and gpytorch.settings.fast_computations.log_prob.off()

from gpytorch_wave.operators.strategy import WeightSpaceStrategy
from tests.references import dense_log_likelihood, radial_kernel, random_inputs

warnings.simplefilter("error", gw.SlowPathWarning)
speed = gw.kernels.WaveSpeed(0.5, dtype=torch.float64)
first, second = (
    gpytorch.kernels.ScaleKernel(gw.kernels.ProfileInterpolationKernel(radial_kernel(kind, speed=speed), 16))
    for kind in ("position", "velocity")
)
x, points = random_inputs(900), random_inputs(5, seed=1)
y = torch.sin(9 * x[:, 3]) * x[:, 0]
model = gw.models.ExactWaveGP(x, y, covar_module=first + second).double()
found = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y) * len(y)
posterior = model.eval()(points)
assert isinstance(model.prediction_strategy, WeightSpaceStrategy)

joint, noise = model.covar_module(torch.cat([x, points])).to_dense(), model.likelihood.noise
gain = torch.linalg.solve(joint[:900, :900] + noise * torch.eye(900), joint[:900, 900:]).T
torch.testing.assert_close(found, dense_log_likelihood(joint[:900, :900], noise, y))
torch.testing.assert_close(posterior.mean, gain @ y)
torch.testing.assert_close(posterior.covariance_matrix, joint[900:, 900:] - gain @ joint[:900, 900:])
"""


def test_import_changes_nothing_and_the_fast_path_survives_botorch():
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
