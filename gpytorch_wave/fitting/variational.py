"""`fit(method="svgp")`: minibatch training from the search's scene."""

import os
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ..data.minibatches import minibatches
from ..kernels.base import FeatureKernel
from ..models.exact import gaussian_likelihood
from ..models.variational import ProfileSVGP, student_t_likelihood
from ..operators.bases.sensors import SensedBasis
from ..operators.features import FeatureMap
from ..refinement.calibration import with_levels
from ..refinement.polish import whitening
from ..refinement.refine import converge, with_sensor_errors
from ..refinement.sensor_errors import SensorErrors
from ..scene.background import SPIKE_WEIGHT
from ..scene.domain import NOISE_FLOOR, Domain, bounds
from ..scene.recording import Recording
from ..scene.request import Request
from ..scene.scene import NOISE, Scene
from ..training import train_adam

_BATCH = 4096
_EPOCHS = 6
_FEWEST_STEPS = 300
_MOST_STEPS = 3000
# One learning rate must suit the likelihood's log noise and the kernel's parameters alike.
_LEARNING_RATE = 0.02
_ERRORS_PER_UNIT = 10
_SPIKE = 4.0  # standard deviations
_EFFICIENCY = 0.85  # of a Student-t fit to Gaussian noise


class _WhitenedKernel(FeatureKernel):
    """The scene's prior, with parameters scaled so that a step moves each by as many standard errors.

    It sees the wave through the sensors' calibration, which stays fixed, and in units of each one's noise.
    """

    def __init__(self, recording: Recording, scene: Scene, domain: Domain) -> None:
        super().__init__()
        self.scene = scene
        self.table = _sensor_table(recording, scene)
        low, high = bounds(scene, domain)
        low[NOISE] = high[NOISE] = scene.vector()[NOISE]
        whiten = _ERRORS_PER_UNIT * whitening(recording, scene, np.zeros_like(low), low < high)
        for name, array in (("origin", scene.vector()), ("low", low), ("high", high), ("whiten", whiten)):
            self.register_buffer(name, torch.tensor(array, device=recording.device))
        if self.table is not None:
            self.register_buffer("is_calibrated", self.table.new_ones(()))
        self.steps = torch.nn.Parameter(self.origin.new_zeros(whiten.shape[1]))

    def vector(self) -> Tensor:
        return (self.origin + self.whiten @ self.steps).clamp(self.low, self.high)

    def feature_maps(self, *inputs: Tensor) -> list[FeatureMap]:
        maps = self.scene.maps(self.steps.device, self.vector())
        return maps if self.table is None else [SensedBasis.wrap(one, self.table) for one in maps]


def _sensor_table(recording: Recording, scene: Scene) -> Tensor | None:
    if not scene.is_per_sensor:
        return None
    positions = recording.known_sensors.positions
    gains = scene.sensor_gains(positions) * scene.noise / scene.sensor_noise(positions)
    shifts = positions.new_zeros(len(gains), 4) if scene.sensors.shifts is None else scene.sensors.shifts
    return torch.column_stack([positions, gains, shifts])


def _batches(recording: Recording, scene: Scene) -> DataLoader:
    """Of the values less the background, in units of each sensor's noise."""
    loader = minibatches(recording.data, _BATCH)
    lines = scene.background.lines
    if not scene.is_per_sensor:
        return loader

    def corrected(batch: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        inputs, values = (one.to(recording.device, torch.float64) for one in batch)
        index = recording.known_sensors.of_rows(inputs)
        values = values if lines is None else values - lines.at(inputs[:, 3], index)
        return inputs, values * scene.noise / scene.sensor_noise(recording.counts)[index]

    return DataLoader(loader.dataset, batch_size=None, sampler=loader.sampler, collate_fn=corrected)  # type: ignore[arg-type]


def fit_variational(
    recording: Recording, start: Scene, domain: Domain, request: Request, may_err: bool
) -> tuple[Scene, ProfileSVGP, SensorErrors | None]:
    """The trained scene, with any spikes weighted out, and the same model built from public kernels.

    Minibatches seldom meet any one sensor, so what belongs to each is estimated first, by whole passes.
    """
    domain = replace(domain, pulse_width=None)
    calibrated = start
    errors = None
    # The spikes that are still in would pass for each sensor's own noise.
    noise = "shared" if request.is_robust and request.noise == "auto" else request.noise
    if request.is_robust:
        for _ in range(3):
            calibrated = _outliers_weighed_out(recording, calibrated, domain)
    elif noise == "auto" and recording.sensors is not None:
        leveled = with_levels(recording, start, domain, forced=False)
        calibrated = start if leveled.background.levels is None else leveled
    # Runs of spikes survive in the search's sample, and leave it further off than minibatch steps travel.
    if request.is_robust or request.needs_traces or domain.gains or calibrated.is_per_sensor or may_err:
        calibrated = converge(recording, calibrated, domain, noise)
        # Until a sensor is put right, its loudest samples pass for spikes.
        for _ in range(2 * (request.is_robust and calibrated.is_per_sensor)):
            calibrated = _outliers_weighed_out(recording, calibrated, domain)
            calibrated = converge(recording, calibrated, domain, noise, rounds=2)
        calibrated, errors = with_sensor_errors(recording, calibrated, domain, noise) if may_err else (calibrated, None)
    if request.checkpoint is not None and calibrated.is_per_sensor and _is_uncalibrated(request.checkpoint):
        calibrated = calibrated.uncalibrated()
        errors = None
    calibrated = _outliers_weighed_out(recording, calibrated, domain) if request.is_robust else calibrated
    return *_trained(recording, calibrated, domain, request), errors


def _is_uncalibrated(checkpoint: str | os.PathLike[str]) -> bool:
    """Whether a run without a calibration wrote this file, as those of release 0.1.0 all are. It ends as it began."""
    try:
        names = torch.load(checkpoint, "cpu", weights_only=True)["module"]
    except Exception:  # There is no file yet, or the training loop says what is wrong with it.
        return False
    return not any(name.endswith("is_calibrated") for name in names)


def _trained(recording: Recording, start: Scene, domain: Domain, request: Request) -> tuple[Scene, ProfileSVGP]:
    device = recording.device
    is_robust = request.is_robust
    noise = torch.tensor(start.noise, dtype=torch.float64, device=device)
    observation = student_t_likelihood(noise) if is_robust else gaussian_likelihood(noise)
    kernel = _WhitenedKernel(recording, start, domain)
    model = ProfileSVGP(kernel, observation)
    with torch.no_grad():
        sums = recording.statistics(start, start.maps(device))
    model.variational_strategy.set_posterior(sums.mean, sums.factor)
    train_adam(
        model,
        data=_batches(recording, start),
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
        trained = trained.with_background(noise=float(observation.noise.detach().sqrt()))
    public = ProfileSVGP(trained.kernel(device), observation, delay=trained.delay).eval()
    public.variational_strategy.load_state_dict(model.variational_strategy.state_dict())
    return trained, public


@torch.no_grad()
def _outliers_weighed_out(recording: Recording, scene: Scene, domain: Domain) -> Scene:
    """The Gaussian stand-in for a Student-t fit, which its standard errors come from: outliers weigh nothing."""
    mean = recording.mean(scene)
    unweighted = scene.with_background(weights=None)
    errors = torch.empty(len(recording.data), dtype=torch.float32, device=recording.device)
    for rows in recording.chunks():
        inputs, values, precision = recording.load(unweighted, rows)
        scale = 1 if precision is None else precision[:, 0].sqrt()
        errors[rows] = (values[:, 0] - mean(inputs)[0]).abs() * scale / domain.rms
    typical = recording.total(errors[:: 1 + len(errors) // 2**20].median().double() * len(errors)) / recording.count
    deviation = max(1.4826 * float(typical), NOISE_FLOOR)
    weights = torch.full_like(errors, _EFFICIENCY).masked_fill_(errors > _SPIKE * deviation, SPIKE_WEIGHT)
    return scene.with_background(noise=deviation * domain.rms, weights=weights)
