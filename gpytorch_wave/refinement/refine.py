"""From the search's best scene to the final one: the choice of priors, and convergence on all rows."""

from dataclasses import replace

from ..results.uncertainty import Variant
from ..scene.domain import Domain
from ..scene.recording import Recording
from ..scene.scene import Scene
from .calibration import settle, with_gains, with_levels, with_lines, with_polarity, with_resolution
from .polish import Keeper, coarseness, ignore, polish
from .reverberation import with_reverberation
from .sensor_errors import SensorErrors, sensor_errors
from .spikes import with_spikes

_ROUNDS = 8
MANY_ROWS = 1_000_000
# Nats. The best of many priors gains a little by chance alone: without a margin, the paper's v0 is 15% further off.
_MARGIN = 3.0
_ROUGH = 0.1  # the tolerance under model error, where the last nats only tune the priors to that error


def choose_priors(recording: Recording, scene: Scene, domain: Domain) -> tuple[Scene, list[Variant]]:
    """Try other priors for each source. Return the best scene, and the variants that lost to it."""
    best = settle(recording, scene, domain, 60, 0.01)
    losers: list[Variant] = []
    # Under model error the likelihood would rank the priors by how well they mimic that error.
    for index in range(0 if domain.has_model_error else len(best.sources)):
        others = [best.with_source(index, other) for other in best.sources[index].other_priors()]
        tried = [best, *(settle(recording, other, domain, 30, 0.01) for other in others)]
        leader = max(tried, key=lambda trial: trial.score)
        best = leader if leader.score > best.score + _MARGIN else best
        losers += [(index, trial.sources[index]) for trial in tried if trial is not best]
    return best, losers


def converge(
    recording: Recording,
    scene: Scene,
    domain: Domain,
    noise: str,
    keep: Keeper = ignore,
    rounds: int = _ROUNDS,
) -> Scene:
    """Alternate between the sensors' calibration, the resolution and polishing, until none gains."""
    # On very many rows a pass is dear. The first few steps settle the geometry; the rest only tune the priors.
    steps, tolerance, enough = (80, 0.002, 0.5) if recording.count <= MANY_ROWS else (6, 0.05, 50.0)
    tolerance = max(tolerance, _ROUGH) if domain.has_model_error else tolerance
    enough *= coarseness(recording, domain)
    previous = None
    for _ in range(rounds):
        scene = with_spikes(recording, with_lines(recording, scene))
        if domain.gains:
            scene = with_gains(recording, with_gains(recording, scene))
        elif previous is None or scene.sensors.gains is not None:
            scene = with_polarity(recording, scene)
        if domain.pulse_width is not None and recording.is_ordered:
            scene = with_reverberation(recording, scene, domain.pulse_width)
        elif recording.sensors is not None and noise != "shared":
            scene = with_levels(recording, scene, domain, forced=noise == "per_sensor")
        scene = _resolved(recording, scene, domain)
        if not scene.sources:
            break
        if previous is not None and scene.score < previous.score + enough:
            return max(scene, previous, key=lambda trial: trial.score)
        scene = polish(recording, scene, domain, steps, tolerance, keep)
        if previous is not None and scene.score < previous.score + enough:
            return max(scene, previous, key=lambda trial: trial.score)
        previous = scene
    return scene


def with_sensor_errors(
    recording: Recording, scene: Scene, domain: Domain, noise: str, keep: Keeper = ignore
) -> tuple[Scene, SensorErrors | None]:
    """If the sensors' clocks or positions err, shift them and converge again, until the shifts settle."""
    errors = None
    for _ in range(_ROUNDS):
        if (found := sensor_errors(recording, scene, domain)) is None:
            if errors is None and scene.sensors.shifts is not None:  # all rows do not bear out the sample's
                scene = converge(recording, scene.with_sensors(shifts=None), domain, noise, keep)
            break
        if not found.change:
            return scene, found
        errors = found
        scene = converge(recording, found.scene, domain, noise, keep, rounds=1)
        if found.change < 0.5:
            break
    return scene, errors


def _resolved(recording: Recording, scene: Scene, domain: Domain) -> Scene:
    """Add spline cells for as long as the data can tell."""
    scene = with_resolution(scene)
    best = replace(scene, score=recording.score(scene))
    for index, part in enumerate(scene.sources):
        for refined in part.refinements():
            finer = best.with_source(index, refined)
            finer = replace(finer, score=recording.score(finer))
            if finer.score < best.score + coarseness(recording, domain):
                break
            best = finer
    return best
