"""Located sources in the data's own units, with their rivals and what there is to say about them."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from ..results import ambiguity, diagnostics, sensor_report
from ..results.ambiguity import Rival
from ..results.doubts import Doubt, misfit, speed_on_bound
from ..scene.directions import angles_between
from ..scene.domain import Domain
from ..scene.media import Uniform
from ..scene.sources import Source
from ..scene.sources.base import UNKNOWN_DIRECTION
from .errors import Spread, angle, spread
from .location import Location
from .paths import SLOWNESS, START

_ALIASED = 2.8  # samples in the period of the mean frequency
_LIKELY = 3.0  # nats below the best. Two standard errors reach such a rival, and four reach any other.


@dataclass(frozen=True)
class Place:
    """Where a source is, how fast its wave travels, and the time label that its picks count from, at the source."""

    center: np.ndarray
    speed: float
    emission: float

    @classmethod
    def of(cls, found: Location, trial: np.ndarray, domain: Domain) -> "Place":
        slowness = math.exp(trial[SLOWNESS])
        speed = domain.speeds[0] if domain.speed_known else domain.size / (slowness * domain.step)
        emission = trial[START] - slowness * found.paths.distances(trial).mean()
        return cls(domain.middle + domain.size * trial[:3], speed, domain.start + domain.step * float(emission))

    def loudness(self, other: "Place", positions: Tensor) -> float:
        """How many times louder than at `other` a source here must be, to give the same traces."""
        own, others = ((positions - positions.new_tensor(one.center)).norm(dim=1) for one in (self, other))
        return float((own / others).log().mean().exp())


@dataclass(frozen=True)
class Answer:
    """All that is known of one source.

    Attributes:
        covariance: That of the log speed, the time of emission and the centre, (5, 5).
        others: The places one standard error away, in each direction, and the likely rivals.
        rivals: Each rival's place, entry and log likelihood above the best one's.
    """

    place: Place
    source: Source
    covariance: np.ndarray
    others: list[Place]
    rivals: list[tuple[Place, Source, float]] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def speed_stderr(self) -> float:
        return self.place.speed * math.sqrt(self.covariance[0, 0])

    @property
    def emission_stderr(self) -> float:
        return math.sqrt(self.covariance[1, 1])


@dataclass(frozen=True)
class Reporter:
    """Turns locations into answers. Their sources are points, of radius zero.

    Attributes:
        positions: The sensors as the user gave them, (q, 3).
    """

    domain: Domain
    positions: Tensor
    names: list[str]
    kind: str

    def answer(self, found: Location, index: int = 0, influences: np.ndarray | None = None) -> Answer:
        label = diagnostics.source_label(index, self.kind)
        errors = spread(found, found.best, influences)
        own = self._local(found, found.best.trial, errors)
        if (failure := self._failure(found, label)) is not None:
            unknown = replace(own.source, center_stderr=own.source.center_stderr + math.inf, **UNKNOWN_DIRECTION)
            return replace(own, source=unknown, covariance=np.diag([np.inf] * 5), doubts=[failure])
        mirror = ambiguity.flat_array(self._sensors, own.place.center[None], self.domain) if self._is_even else None
        doubts = speed_on_bound(own.place.speed, self.domain.speeds)
        doubts += diagnostics.center_on_bound(label, own.place.center, self.domain) if self.domain.region_given else []
        doubts += diagnostics.loose_speed(math.sqrt(own.covariance[0, 0]))
        covariance = own.covariance if mirror is None else self._in_range(own)
        doubts += diagnostics.loose_place(label, own.place.center, covariance, self.domain, 0.0, mirror is not None)
        if found.picks.period < _ALIASED and not found.picks.repeats:
            sentence = f"The sound of {label} lies near half the sample rate."
            doubts.append(Doubt("unresolved", f"{sentence} If it is aliased, its lags are unresolved."))
        own = self._with_rivals(own, found, influences)
        if mirror is not None:
            own = self._with_mirror(own, mirror)
        notes = self._notes(found, label, own.place.speed)
        return replace(own, doubts=own.doubts + doubts, notes=notes)

    @property
    def _sensors(self) -> np.ndarray:
        return self.positions.cpu().numpy()

    @property
    def _is_even(self) -> bool:
        """Whether the first arrivals share the symmetries of the array. Between walls they do too."""
        return isinstance(self.domain.medium, Uniform)

    def _local(self, found: Location, trial: np.ndarray, errors: Spread) -> Answer:
        """The answer at `trial` as if it had no rival."""
        place = Place.of(found, trial, self.domain)
        paths = found.paths
        domain = self.domain
        change = np.zeros((5, 6))
        change[0, SLOWNESS] = -1
        change[1] = domain.step * paths.emitted(trial)[1]
        change[2:, :3] = domain.size * np.eye(3)
        others = [Place.of(found, other, domain) for other in errors.others]
        root = change @ errors.root
        covariance = root @ root.T
        return Answer(place, self._source(place, covariance, np.append(errors.turn, errors.angles)), covariance, others)

    def _source(self, place: Place, covariance: np.ndarray, turns: np.ndarray) -> Source:
        """`turns` are the errors of the direction, of its azimuth and of its elevation."""
        ray = place.center - self._sensors.mean(0)
        tensor = self.positions.new_tensor
        return Source(
            self.kind,
            tensor(place.center),
            0.0,
            tensor(np.sqrt(covariance.diagonal()[2:])),
            direction=tensor(ray / (np.linalg.norm(ray) or 1)),
            **dict(zip(UNKNOWN_DIRECTION, turns.clip(max=math.pi).tolist(), strict=True)),
        )

    def _widened(self, own: Answer, variances: np.ndarray, turns: np.ndarray) -> Answer:
        """With errors of at least these sizes."""
        covariance = own.covariance + np.diag((variances - own.covariance.diagonal()).clip(0))
        source = self._source(own.place, covariance, np.maximum(_turns(own), turns))
        return replace(own, source=source, covariance=covariance)

    def _in_range(self, own: Answer) -> np.ndarray:
        """A covariance that holds only the error of the range, which a turn about a line of sensors leaves alone."""
        ranges = np.array([np.linalg.norm(one.center - self.domain.middle) for one in (own.place, *own.others)])
        return np.diag([0, 0, 1, 1, 1]) * np.square(ranges - ranges[0]).sum() / 2

    def _turn_to(self, own: Answer, center: np.ndarray) -> np.ndarray:
        rays = own.place.center - self._sensors.mean(0), center - self._sensors.mean(0)
        return np.append(angle(*rays), angles_between(*rays))

    def _with_rivals(self, own: Answer, found: Location, influences: np.ndarray | None) -> Answer:
        best = own.place
        unexplained = []
        has_twin = self._is_even and not self.domain.speed_known
        twin = ambiguity.inverse_in_sphere(self._sensors, best.center) if has_twin else None
        if twin is not None and self.domain.allows(twin[0], best.speed * twin[1]):
            place = Place(twin[0], best.speed * twin[1], best.emission)
            source = self._source(place, own.covariance * twin[1] ** 4, _turns(own))
            doubt = ambiguity.round_array(place.center, place.speed, self.domain)
            own = replace(own, rivals=[(place, source, 0.0)], doubts=[doubt])
        for fit in found.rivals:
            other = self._local(found, fit.trial, spread(found, fit, influences))
            place = other.place
            gain = min(float(fit.log_evidence - found.best.log_evidence), 0.0)
            if twin is not None and abs(math.log(place.speed / best.speed) / math.log(twin[1]) - 1) < 0.5:
                continue  # the same twin. Errors that reached it would say nothing about either.
            is_likely = gain > -_LIKELY
            reach = 1.9 if is_likely else 3.9
            ratio = place.speed / best.speed
            gaps = np.array([math.log(ratio), place.emission - best.emission, *(place.center - best.center)])
            turn = self._turn_to(own, place.center) / reach
            own = self._widened(own, np.square(gaps / reach) + other.covariance.diagonal() * is_likely, turn)
            own = replace(own, rivals=[*own.rivals, (place, other.source, gain)])
            if is_likely:
                own = replace(own, others=[*own.others, place])
            unexplained.append(place)
        if not unexplained:
            return own
        doubt = ambiguity.other_answer(unexplained[0].center, unexplained[0].speed, self.domain, len(unexplained) - 1)
        return replace(own, doubts=[*own.doubts, doubt])

    def _with_mirror(self, own: Answer, mirror: ambiguity.Mirror) -> Answer:
        image = replace(own.place, center=mirror.images[0])
        rival = (image, self._source(image, own.covariance, _turns(own)), 0.0)
        variances = own.covariance.diagonal() + np.append([0, 0], 1.1 * mirror.spread[0].diagonal())
        own = self._widened(own, variances, self._turn_to(own, image.center) / 1.9)
        rivals = [rival, *own.rivals] if mirror.is_rival else own.rivals
        return replace(own, rivals=rivals, others=[*own.others, image], doubts=[mirror.doubt, *own.doubts])

    def _failure(self, found: Location, label: str) -> Doubt | None:
        if found.is_chance:
            sentence = (
                f"The tone of {label} is ambiguous: many places fit its phases about as well, as they would among a "
                "room's standing waves. Its centre means nothing. Give a small region, or record a wider band."
            )
            return Doubt("ambiguous_tone", sentence)
        return None if found.is_valid else misfit(f"No one place explains when the sensors hear {label}")

    def _notes(self, found: Location, label: str, speed: float) -> list[str]:
        notes = []
        outliers = np.flatnonzero(found.picks.heard & ~found.best.used & ~found.misfits)
        if found.timing_error > found.picks.period / 100:
            notes.append(sensor_report.timing_note(found.timing_error * self.domain.step, speed, self.domain.units))
        if len(outliers) and not found.picks.is_rough:
            names = sensor_report.listed(self.names, outliers)
            notes.append(
                f"At sensor(s) {names} the arrival of {label} is a little off, as by an echo, and was not used."
            )
        if found.spare <= 0:
            notes.append("There is no sensor to spare, so an error of timing or position could not show in the fit.")
        return notes


def _turns(answer: Answer) -> np.ndarray:
    return np.array([getattr(answer.source, name) for name in UNKNOWN_DIRECTION])


def wiring(locations: list[Location], names: list[str]) -> list[Doubt]:
    """The channels that most of these sources show to be exchanged, inverted, dead or off."""
    found = [one for one in locations if one.is_valid and not (one.is_chance or one.picks.is_rough)]
    if not found:
        return []

    def mostly(faults: list[np.ndarray]) -> np.ndarray:
        return np.flatnonzero(np.mean(faults, axis=0) > 0.5)

    swaps = Counter(pair for one in found for pair in one.swaps)
    doubts = [sensor_report.swapped(names, pair) for pair, count in swaps.items() if 2 * count > len(found)]
    doubts += sensor_report.inverted(names, mostly([one.inverted for one in found]))
    doubts += sensor_report.dead(names, mostly([~one.picks.heard for one in found]))
    return doubts + sensor_report.misfitting(names, mostly([one.misfits for one in found]))


def rivals_of(answers: list[Answer], log_likelihood: float) -> list[Rival]:
    """Each source's rivals, with the other sources where they are; best first."""
    sources = [answer.source for answer in answers]
    rivals = [
        Rival(place.speed, [*sources[:index], source, *sources[index + 1 :]], log_likelihood + gain)
        for index, answer in enumerate(answers)
        for place, source, gain in answer.rivals
    ]
    return sorted(rivals, key=lambda rival: -rival.log_likelihood)
