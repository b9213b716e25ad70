"""Any smooth wave from scattered rows, through the modal kernel."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor
from tqdm.auto import tqdm

from ..._checks import InfeasibleError
from ...data.sensor_data import SensorData
from ...kernels import WaveSpeed
from ...kernels.modal import TOLERANCE
from ...models.posterior import WaveSamples
from ...models.rows import kernel_maps, since
from ...operators.features import FeatureMap
from ...operators.lazy.choice import MOST_FEATURES
from ...operators.statistics import cholesky
from ...refinement.judge import price_of_parameter, price_of_source
from ...results.doubts import Doubt, loose_speed, speed_on_bound
from ...results.findings import Findings
from ...scene.domain import NOISE_FLOOR, Domain
from ...scene.priors import FieldPrior
from ...scene.recording import Recording
from ...scene.request import Request
from ...scene.scene import Scene
from .conditioning import conditioned, posterior_of
from .evidence import Bounded, best_levels, maximize

_SEARCHED_ROWS = 256
_LEARNED_ROWS = 1024
_CLUSTER = 64  # rows
_MARGIN = 0.15  # of the rows' longest side, and of their duration, in which the field can be predicted too
# Roughly the most modes of an RBF prior: while the sizes are learned from its features, and at all.
_MOST_LEARNED_MODES = 2**14
_MOST_MODES = 2**19
_SPEED_RATIO = 1.5  # between the speeds of the scan
_SPEED_SCALE = 0.05  # a change of the log speed that is large
_STARTS = 2
_HOPELESS = 20.0  # nats behind the best, from which a start is not followed
_NEAR = 5.0  # nats, within which a prior gets a second chance on more rows
_ROUGH = 2.5  # the smoothness that competes with the RBF kernel's

_NO_FIELD = Doubt(
    "no_field",
    "No smooth wave stands out from the noise: the rows are too few for its detail, or hold none. "
    "The field is close to its prior.",
)


class _Trial(NamedTuple):
    log_likelihood: float
    scene: Scene


@torch.no_grad()
def fit_modal_field(recording: Recording, request: Request, bar: tqdm) -> Findings:
    """A stationary prior whose speed and sizes are learned on a sample of the rows."""
    data = recording.table
    domain = Domain.of(data, replace(request, delay=None))
    empty, notes = _empty_scene(data, domain, request)
    speeds = domain.speeds if request.speeds else _plausible_speeds(domain)
    rng = np.random.default_rng(request.seed)

    bar.set_description_str("scanning speeds and lengthscales")
    few = _Sample(data, _SEARCHED_ROWS, empty, domain, speeds, rng)
    starts = sorted(few.scan(), key=_score, reverse=True)
    if not starts:
        raise ValueError(
            f"at a speed of {speeds[0]:g} the waves travel too far within these rows for a field of modes: check the "
            "units, or fit a shorter span of time"
        )
    bar.set_description_str("learning the prior")
    best = few.simplified(max((few.learned(one.scene, 20) for one in _apart(starts)), key=_score))
    sample = few if len(data) <= _SEARCHED_ROWS else _Sample(data, _LEARNED_ROWS, empty, domain, speeds, rng)
    finalists = [best, few.as_rough(best)]
    if sample is not few:
        near = max(map(_score, finalists)) - _NEAR
        finalists = [one for one in finalists if one.log_likelihood > near]
        scenes = [sample.with_tolerance(one.scene) if sample.is_modal else one.scene for one in finalists]
        sharpness = _SPEED_SCALE if domain.speed_known else min(few.at_the_best_speed(best)[1], _SPEED_SCALE)
        # More rows may show far more noise, and a first step from so poor a fit would end on the bounds.
        finalists = [sample.learned(sample.levelled(scene).scene, 8, sharpness) for scene in scenes]
    best = max(finalists, key=_score)
    is_real = best.log_likelihood - sample.white > price_of_source(len(sample.values)) / 2
    error = 0.0 if domain.speed_known else math.inf
    if is_real and not domain.speed_known:
        best, error = sample.at_the_best_speed(best)

    bar.set_description_str("conditioning on all rows")
    scene = best.scene if sample.is_modal else sample.with_tolerance(best.scene)
    maps = _maps(scene, recording.device)
    findings = conditioned(recording, scene, maps, request.noise == "per_sensor", len(sample.values) == len(data))
    posterior = findings.posterior
    if 0 < error < math.inf and len(data) <= _LEARNED_ROWS:  # among more rows, one more unknown hardly shows
        others = [findings.scene.with_medium(speed=scene.speed * math.exp(side * min(error, 0.2))) for side in (1, -1)]
        means = [posterior_of(recording, one, _maps(one, recording.device))[0]._through(None) for one in others]
        posterior = replace(posterior, alternatives=[WaveSamples(one.maps, one.mean, one.delay) for one in means])
    doubts = speed_on_bound(scene.speed, speeds) + loose_speed(error) if is_real else [_NO_FIELD]
    return replace(
        findings,
        posterior=posterior,
        speed_stderr=scene.speed * error,
        doubts=doubts + findings.doubts,
        notes=[*notes, _note(scene)],
    )


class _Sample:
    """Some of the rows, and the marginal likelihood of scenes on them.

    Half are drawn at random, and show how the wave travels. Half lie in clusters, and show its detail and the noise.
    """

    def __init__(
        self,
        data: SensorData,
        count: int,
        empty: Scene,
        domain: Domain,
        speeds: tuple[float, float],
        rng: np.random.Generator,
    ) -> None:
        self.empty = empty
        self.domain = domain
        self.speeds = speeds
        # Few rows cannot show more detail than their exact solver holds, and products would take minutes.
        self.most_modes = min(_MOST_MODES, MOST_FEATURES / 2 / len(data)) if len(data) <= _LEARNED_ROWS else _MOST_MODES
        chosen = torch.arange(len(data), device=data.values.device)
        if len(data) > count:
            chosen = torch.from_numpy(rng.permutation(len(data))[: count // 2]).to(chosen)
            places = data.inputs / data.inputs.new_tensor([domain.size] * 3 + [domain.duration])
            clusters = [
                (places - places[center]).norm(dim=1).topk(_CLUSTER, largest=False).indices
                for center in chosen[: count // 2 // _CLUSTER]
            ]
            chosen = torch.cat([chosen, *clusters]).unique()
        self.x = since(data.inputs[chosen], empty.delay)
        self.values = data.values[chosen]
        self.white = -len(chosen) * (1 + math.log(2 * math.pi * float(self.values.square().mean()) + 1e-300)) / 2
        # The closed form costs the same at any lengthscale. In a plane it is slow, and it takes no response.
        self.is_modal = empty.medium.dimensions == 2 or empty.sensors.response is not None

    def scan(self) -> Iterator[_Trial]:
        """For each speed, ever shorter lengthscales, until that stops helping."""
        low, high = self.speeds
        for speed in np.geomspace(low, high, math.ceil(math.log(high / low, _SPEED_RATIO)) + 1).tolist():
            scene = self.empty.with_medium(speed=speed)
            scores = [-math.inf, -math.inf]
            lengthscale = self.domain.size / 4
            while lengthscale >= self._shortest(scene, _MOST_LEARNED_MODES / 2) and scores[-1] >= scores[-2]:
                # As much energy in the velocity as in the position.
                variances = 1.0, (speed / lengthscale) ** 2
                trial = self.levelled(_with_prior(scene, lengthscale=lengthscale, variances=variances))
                scores.append(trial.log_likelihood)
                lengthscale /= 2
                yield trial

    def learned(self, scene: Scene, steps: int, speed_scale: float = _SPEED_SCALE) -> _Trial:
        prior = _prior(scene)
        kernel = self._kernel(scene)
        speed = next(part for part in kernel.modules() if isinstance(part, WaveSpeed)).raw_speed
        scales = [part for part in kernel.modules() if isinstance(part, ScaleKernel)]
        length = scales[0].base_kernel.raw_lengthscale
        noise = speed.new_tensor(math.log(scene.noise), requires_grad=True)
        rms = math.log(self.domain.rms)
        shortest = self._shortest(scene, _MOST_LEARNED_MODES)
        slowest, fastest = np.log(np.clip([scene.speed / 2, scene.speed * 2], *self.speeds))
        unknowns = [
            Bounded(speed, slowest, fastest, speed_scale),
            Bounded(length, math.log(shortest), math.log(max(4 * self.domain.size, shortest)), 0.3),
            Bounded(noise, rms + math.log(NOISE_FLOOR), rms + 1),
            *(
                Bounded(one.raw_outputscale, one.raw_outputscale.item() - 15, one.raw_outputscale.item() + 15, 2)
                for one in scales
            ),
        ]
        value = maximize(lambda: self._log_likelihood(kernel, noise.exp()), unknowns, steps)
        found = iter(scales)
        variances = tuple(own and next(found).outputscale.item() for own in prior.variances)
        scene = _with_prior(scene, lengthscale=length.exp().item(), variances=variances)
        scene = scene if self.domain.speed_known else scene.with_medium(speed=speed.exp().item())
        return _Trial(value, scene.with_background(noise=noise.exp().item()))

    def simplified(self, trial: _Trial) -> _Trial:
        """Without the initial velocity or position, if the rows do as well without it."""
        position, velocity = _prior(trial.scene).variances
        scenes = [_with_prior(trial.scene, variances=own) for own in ((position, 0.0), (0.0, velocity))]
        best = max((_Trial(self.value(scene), scene) for scene in scenes), key=_score)
        return best if best.log_likelihood > trial.log_likelihood - price_of_parameter(len(self.x)) else trial

    def as_rough(self, smooth: _Trial) -> _Trial:
        """The best Matérn prior near this one."""
        scene = _with_prior(smooth.scene, smoothness=_ROUGH)
        lengthscale = max(1.5 * _prior(scene).lengthscale, self._shortest(scene, _MOST_LEARNED_MODES))
        start = self.levelled(_with_prior(scene, lengthscale=lengthscale))
        return self.learned(start.scene, 6) if start.log_likelihood > smooth.log_likelihood - _HOPELESS else start

    def value(self, scene: Scene) -> float:
        try:
            return float(self._log_likelihood(self._kernel(scene), self.values.new_tensor(scene.noise)))
        except (torch.linalg.LinAlgError, InfeasibleError):
            return -math.inf

    def at_the_best_speed(self, best: _Trial) -> tuple[_Trial, float]:
        """By parabolas about two standard errors wide, and that standard error of the log speed.

        Precise rows fix the speed so sharply that `learned` may stop many standard errors short of it.
        """

        def moved(shift: float) -> _Trial:
            scene = best.scene.with_medium(speed=float(np.clip(best.scene.speed * math.exp(shift), *self.speeds)))
            return _Trial(self.value(scene), scene)

        step = 1e-3
        for _ in range(8):
            sides = (best.scene.with_medium(speed=best.scene.speed * math.exp(side)) for side in (step, -step))
            above, below = map(self.value, sides)
            drop = min(max(best.log_likelihood - (above + below) / 2, 0.02), 1e6)
            error = step / math.sqrt(2 * drop)
            shift = float(np.clip(np.nan_to_num((above - below) / (4 * drop)), -8, 8)) * step
            is_short = abs(shift) > error / 2 and (top := moved(shift)).log_likelihood > best.log_likelihood
            if is_short:
                best = top
            elif 1 < drop < 4 or error > 0.1:
                break
            step = min(2 * error, 0.2)
        return best, error

    def with_tolerance(self, scene: Scene) -> Scene:
        """With so many modes that what they leave out is well below the noise, if that is affordable."""
        most = _MOST_LEARNED_MODES / 4 if self.is_modal else self.most_modes
        tolerance = max(0.1 * (scene.noise / self.domain.rms) ** 2, 1e-10)
        while tolerance < TOLERANCE and replace(_prior(scene), tolerance=tolerance).count_modes(scene.medium) > most:
            tolerance *= 2
        if self.is_modal:
            return _with_prior(scene, tolerance=tolerance if tolerance < TOLERANCE else None)
        # The closed form leaves nothing out, so its noise has yet to allow for that.
        tolerance = min(tolerance, TOLERANCE)
        noise = math.sqrt(scene.noise**2 + tolerance * self.domain.rms**2)
        return _with_prior(scene, tolerance=tolerance).with_background(noise=noise)

    def _shortest(self, scene: Scene, most_learned: float) -> float:
        """The lengthscale at which the modes become too many."""
        most = most_learned if self.is_modal else self.most_modes
        return (replace(_prior(scene), lengthscale=1.0).count_modes(scene.medium) / most) ** (
            1 / scene.medium.dimensions
        )

    def _kernel(self, scene: Scene) -> Kernel:
        prior = _prior(scene)
        if self.is_modal:
            return scene.sensors.kernel(prior.kernel(scene.medium, self.x.device))
        return prior.closed_form(scene.medium, self.x.device)

    def levelled(self, scene: Scene) -> _Trial:
        levels = best_levels(self._kernel(scene)(self.x).to_dense(), self.values)
        scene = _with_prior(scene, variances=tuple(levels.factor * own for own in _prior(scene).variances))
        return _Trial(levels.log_likelihood, scene.with_background(noise=levels.noise))

    def _log_likelihood(self, kernel: Kernel, noise: Tensor) -> Tensor:
        factor = cholesky(kernel(self.x).to_dense() + torch.diag(noise.square().expand(len(self.x))))
        whitened = torch.linalg.solve_triangular(factor, self.values[:, None], upper=False)
        return -whitened.square().sum() / 2 - factor.diagonal().log().sum() - len(self.x) * math.log(2 * math.pi) / 2


def _empty_scene(data: SensorData, domain: Domain, request: Request) -> tuple[Scene, list[str]]:
    """With a prior whose box and duration hold the rows, and notes on its start."""
    low, high = (corner.cpu().numpy() for corner in data.inputs.aminmax(dim=0))
    margin = _MARGIN * ((high - low)[:3].max() or domain.size)
    box = np.stack([low[:3] - margin, high[:3] + margin])
    if request.region is not None:
        box = np.stack([np.minimum(low[:3], request.region[0]), np.maximum(high[:3], request.region[1])])
    start = request.delay
    notes = []
    # The modes that a field needs grow with the time from its start.
    if start is None or not low[3] - domain.duration <= start <= high[3]:
        start = float(low[3] + high[3]) / 2
        notes = [f"The field's initial conditions are those in the middle of the rows, at t={start:.6g}."]
    lags = (0.0,) if domain.response is None else domain.response[0]
    duration = max(high[3] - start, start - low[3]) + _MARGIN * domain.duration + max(map(abs, lags))
    prior = FieldPrior(None, domain.size, (1.0, 1.0), tuple(map(tuple, box.tolist())), float(duration))
    return replace(domain.empty_scene(), delay=start, causal=False, prior=prior), notes


def _plausible_speeds(domain: Domain) -> tuple[float, float]:
    """A wave that shows its speed crosses a part of the rows' box, and not so often that no modes could hold it."""
    return 0.05 * domain.size / domain.duration, 20 * domain.size / domain.duration


def _apart(ranked: list[_Trial]) -> list[_Trial]:
    """The best few whose speeds are no neighbours in the scan, but for hopeless ones."""
    chosen: list[_Trial] = []
    for trial in ranked:
        if all(abs(math.log(trial.scene.speed / one.scene.speed, _SPEED_RATIO)) > 1.1 for one in chosen):
            chosen.append(trial)
    return [one for one in chosen[:_STARTS] if one.log_likelihood > chosen[0].log_likelihood - _HOPELESS]


def _maps(scene: Scene, device: torch.device) -> list[FeatureMap]:
    waves = kernel_maps(_prior(scene).kernel(scene.medium, device), scene.delay)
    return [scene.sensors.wrap(one.detach()) for one in waves]


def _note(scene: Scene) -> str:
    prior = _prior(scene)
    low, high = ([float(f"{value:.6g}") for value in corner[: scene.medium.dimensions]] for corner in prior.box)
    start = "" if prior.variances[1] else ", and starts from rest"
    return (
        f"The field has {prior.family} prior of lengthscale {prior.lengthscale:.3g}{start}. It can be predicted from "
        f"{low} to {high}, up to t={scene.delay + prior.duration:.6g}; a region sets another box."
    )


def _prior(scene: Scene) -> FieldPrior:
    assert isinstance(scene.prior, FieldPrior)
    return scene.prior


def _with_prior(scene: Scene, **changes: object) -> Scene:
    return replace(scene, prior=replace(_prior(scene), **changes))  # type: ignore[arg-type]


def _score(trial: _Trial) -> float:
    return trial.log_likelihood
