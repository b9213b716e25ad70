"""A fit as a GPyTorch model, built from the public kernels."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import GP

from ..kernels import WaveSpeed
from ..kernels.base import WaveSum
from ..models.exact import ExactWaveGP, gaussian_likelihood
from ..models.streaming import StreamingWaveGP
from ..scene.media import Walls
from ..scene.recording import Fitted
from ..scene.scene import Scene
from ..scene.sources import KINDS, Source


def model_with_rows(fitted: Fitted, dtype: torch.dtype) -> GP | None:
    """An `ExactWaveGP` on the rows, put right for the sensors and the background; None unless they are at hand."""
    recording = fitted.recording
    scene = fitted.scene
    if not (scene.sources and recording.is_at_hand and _is_in_its_medium(scene)):
        return None
    inputs, values, precision = recording.load(scene)
    likelihood = gaussian_likelihood(values.new_tensor(scene.noise))
    if precision is not None:
        with settings.min_fixed_noise(0.0, 0.0):
            likelihood = FixedNoiseGaussianLikelihood(scene.noise**2 / precision[:, 0])
    kernel = scene.kernel(recording.device)
    return ExactWaveGP(inputs, values[:, 0], likelihood, kernel, delay=scene.delay).to(dtype).eval()


def model_with_posterior(scene: Scene, posterior: Any, sources: Sequence[Source]) -> GP | None:
    """A model that holds the posterior in place of the rows. None if the fit has no waves at all."""
    if (kernel := _prior(scene, posterior, sources)) is None:
        return None
    model = StreamingWaveGP(kernel, scene.noise, scene.delay).eval()
    model.posterior = posterior._through(scene.sensors.response)._at_fixed_hyperparameters()
    return model


def _prior(scene: Scene, posterior: Any, sources: Sequence[Source]) -> Kernel | None:
    if not _is_in_its_medium(scene):
        return None
    if scene.prior is not None:
        return scene.sensors.kernel(scene.prior.kernel(scene.medium, posterior.mean.device))
    with posterior.mean.device:  # GPyTorch's modules take no device argument
        speed = WaveSpeed(posterior.mean.new_tensor(scene.speed, dtype=torch.float64), dtype=torch.float64)
        waves = scene.source_kernels(speed)
        for kind in dict.fromkeys(source.kind for source in sources):
            waves += KINDS[kind].kernels(sources, posterior, speed)
        if hasattr(posterior, "signal_kernels"):
            waves += posterior.signal_kernels(speed)
        terms = [scene.medium.kernel(WaveSum(*waves))] if waves else []
        # A response wraps only O(n) kernels. The others keep the spectrum of the field itself.
        if scene.sources and len(waves) == len(scene.sources):
            terms = [scene.sensors.kernel(terms[0])]
        if (field := getattr(posterior, "field", None)) is not None:
            terms.append(field.kernel(speed))
    if not terms:
        return None
    return terms[0] if len(terms) == 1 else WaveSum(*terms)


def _is_in_its_medium(scene: Scene) -> bool:
    """False for a failed fit whose source has left the room, which no kernel describes."""
    medium = scene.medium
    return not isinstance(medium, Walls) or bool(medium.holds(torch.from_numpy(scene.centers)).all())
