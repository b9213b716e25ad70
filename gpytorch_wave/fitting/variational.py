"""`fit(method="svgp")`: minibatch training from the search's hypothesis."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..data.minibatches import minibatches
from ..kernels.base import FeatureKernel
from ..models.exact import gaussian_likelihood
from ..models.posterior import WaveSamples
from ..models.variational import ProfileSVGP, student_t_likelihood
from ..operators.features import FeatureMap
from ..scene.domain import NOISE_FLOOR, Domain, bounds
from ..scene.hypothesis import NOISE, Hypothesis
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.sensors import SPIKE_WEIGHT, Calibration
from ..search.polish import whitening
from ..search.refine import converge
from ..training import train_adam

_BATCH, _EPOCHS, _FEWEST_STEPS, _MOST_STEPS = 4096, 6, 300, 3000
# One learning rate must suit the likelihood's log noise and the kernel's parameters alike.
_LEARNING_RATE, _ERRORS_PER_UNIT = 0.02, 10
_SPIKE = 4.0  # standard deviations
_EFFICIENCY = 0.85  # of a Student-t fit to Gaussian noise


class _WhitenedKernel(FeatureKernel):
    """The hypothesis's prior, with parameters scaled so that a step moves each by as many standard errors."""

    def __init__(self, recording: Recording, hypothesis: Hypothesis, domain: Domain) -> None:
        super().__init__()
        self.hypothesis = hypothesis
        low, high = bounds(hypothesis, domain)
        low[NOISE] = high[NOISE] = hypothesis.vector()[NOISE]
        whiten = _ERRORS_PER_UNIT * whitening(recording, hypothesis, np.zeros_like(low), low < high)
        for name, array in (("origin", hypothesis.vector()), ("low", low), ("high", high), ("whiten", whiten)):
            self.register_buffer(name, torch.tensor(array, device=recording.device))
        self.steps = torch.nn.Parameter(self.origin.new_zeros(whiten.shape[1]))

    def vector(self) -> Tensor:
        return (self.origin + self.whiten @ self.steps).clamp(self.low, self.high)

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        return self.hypothesis.maps(self.steps.device, self.vector())


def fit_variational(
    recording: Recording, start: Hypothesis, domain: Domain, request: Request
) -> tuple[Hypothesis, ProfileSVGP]:
    """The trained hypothesis, with any spikes weighted out, and the same model built from public kernels."""
    device, is_robust = recording.device, request.is_robust
    if is_robust:
        for _ in range(3):
            start = _outliers_weighed_out(recording, start, domain)
        # Runs of spikes survive in the search's sample, and leave it further off than minibatch steps travel.
        start = converge(recording, start, replace(domain, pulse_width=None), "shared")
        start = _outliers_weighed_out(recording, start, domain)
    noise = torch.tensor(start.noise, dtype=torch.float64, device=device)
    observation = student_t_likelihood(noise) if is_robust else gaussian_likelihood(noise)
    kernel = _WhitenedKernel(recording, start, domain)
    model = ProfileSVGP(kernel, observation)
    with torch.no_grad():
        sums = recording.statistics(start, start.maps(device))
    model.variational_strategy.set_posterior(sums.mean, sums.factor)
    train_adam(
        model,
        data=minibatches(recording.data, _BATCH),
        steps=int(np.clip(_EPOCHS * recording.count / _BATCH, _FEWEST_STEPS, _MOST_STEPS)),
        lr=_LEARNING_RATE,
        natural_lr=0.3,
        decay=0.01,
        seed=request.seed,
        distributed=recording.distributed,
        checkpoint=request.checkpoint,
        progress=request.progress,
    )
    trained = start.with_vector(kernel.vector().detach().cpu().numpy())
    if is_robust:
        trained = _outliers_weighed_out(recording, trained, domain)
    else:
        trained = replace(trained, noise=float(observation.noise.detach().sqrt()))
    public = ProfileSVGP(trained.kernel(device), observation, delay=trained.delay).eval()
    public.variational_strategy.load_state_dict(model.variational_strategy.state_dict())
    return trained, public


@torch.no_grad()
def _outliers_weighed_out(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> Hypothesis:
    """The Gaussian stand-in for a Student-t fit, which its standard errors come from: outliers weigh nothing."""
    maps = hypothesis.maps(recording.device)
    mean = WaveSamples(maps, recording.statistics(hypothesis, maps).mean)
    errors = torch.empty(len(recording.data), dtype=torch.float32, device=recording.device)
    for rows in recording.chunks():
        inputs, values, _ = recording.load(rows, Calibration())
        errors[rows] = (values[:, 0] - mean(inputs)[0]).abs() / domain.rms
    typical = recording.total(errors[:: 1 + len(errors) // 2**20].median().double() * len(errors)) / recording.count
    deviation = max(1.4826 * float(typical), NOISE_FLOOR)
    weights = torch.full_like(errors, _EFFICIENCY).masked_fill_(errors > _SPIKE * deviation, SPIKE_WEIGHT)
    return replace(hypothesis, noise=deviation * domain.rms, calibration=Calibration(weights=weights))
