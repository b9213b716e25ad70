"""What a fit between walls has found, with its errors."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..kernels.rooms.walls import Wall
from ..models.posterior import WavePosterior, WaveSamples
from ..results.ambiguity import Rival, describe
from ..results.doubts import NO_SOURCE, SUSPECTS, Doubt, speed_on_bound
from ..scene.kinds import Source
from ..scene.walls import SLACK
from .echoes import Room, Trial
from .enclosure import Enclosure

_PLAUSIBLE = 6.0  # nats below the best
_LOCKED = 0.1  # the share of the echoes' power that a sure match may leave
_DIRECTIONS = 6  # of the parameters, by which the bands are widened


def covariance(trial: Trial, block: float) -> tuple[Tensor, float]:
    """The parameters' covariance, and the factor by which residuals that hang together have widened it.

    Stretches of `block` in time are taken as independent. A sensor that is misplaced errs all along its trace, so
    the scatter of the estimates as each sensor is left out counts too, where it is larger.
    """
    (slopes, _, curvature), rows, free = trial.linearized, trial.rows, trial.beliefs.free
    pulls, identity = slopes * (trial.residual * trial.precisions)[:, None], torch.eye(len(free)).to(slopes)
    stretch = ((rows.times - rows.times.min()) / block).long() * len(rows.positions) + rows.sensor
    sums = pulls.new_zeros(int(stretch.max()) + 1, len(free)).index_add_(0, stretch, pulls)
    inverse = trial.solve(curvature, identity, free)
    widening = max(float((sums @ inverse * sums).sum() / (inverse * curvature).sum().clamp_min(1e-9)), 1.0)
    found = trial.solve(curvature / widening, identity, free)
    if len(rows.positions) > 4:
        weighted = slopes * trial.precisions.sqrt()[:, None]
        parts = (weighted[rows.sensor == sensor] for sensor in range(len(rows.positions)))
        own = torch.stack([part.T @ part for part in parts])
        moves = trial.solve(curvature - own, rows.totals(pulls)[..., None], free)[..., 0]
        scatter = (moves - moves.mean(0)).square().sum(0) * (1 - 1 / len(moves))
        scale = (scatter / found.diagonal().clamp_min(1e-300)).clamp_min(1).sqrt()
        found = scale[:, None] * found * scale
    return found, widening


@dataclass(frozen=True)
class Assessment:
    """`root` times its transpose is the parameters' covariance. `rivals` are the other plausible trials."""

    enclosure: Enclosure
    best: Trial
    root: Tensor
    rivals: list[Trial]

    @classmethod
    def of(cls, enclosure: Enclosure, trials: list[Trial]) -> "Assessment":
        best, block = trials[0], 2 * enclosure.period * enclosure.domain.step
        matrix, widening = covariance(best, block)
        # Echoes that are poorly explained may have been matched wrongly. Then the direct waves must stand alone.
        if best.unexplained(best.lateness > block) > _LOCKED:
            own = slice(best.room.offsets.start)
            direct = Trial(best.room, best.rows, best.beliefs, 0).refined(5)
            shift = (direct.room.vector() - best.room.vector())[own]
            timing = direct.solve(direct.timing_curvature(), torch.eye(len(matrix)).to(matrix), best.beliefs.free)
            timing[1], timing[:, 1] = 0, 0
            matrix[own, own] += (covariance(direct, block)[0] + timing)[own, own] + torch.outer(shift, shift)
        errors = matrix.diagonal().sqrt()
        values, vectors = torch.linalg.eigh(matrix / torch.outer(errors, errors).clamp_min(1e-300))
        root = errors[:, None] * vectors * values.clamp_min(0).sqrt()
        rivals: list[Trial] = []
        for trial in trials[1:]:
            gaps = ((trial.room.vector() - one.room.vector()).abs() for one in (best, *rivals))
            is_apart = all((gap > 3 * errors)[best.room.centers].any() for gap in gaps)
            rivals += [trial] * bool(is_apart and trial.score > best.score - _PLAUSIBLE * widening)
        return cls(enclosure, best, root, rivals)

    @property
    def is_real(self) -> bool:
        """Whether the sources stand out from noise alone."""
        rows = self.best.rows
        variance = float(rows.weights @ rows.values.square()) / len(rows.values)
        silence = (float(rows.weights.log().sum()) - len(rows.values) * (1 + math.log(2 * math.pi * variance))) / 2
        return self.best.score > silence + 30

    @property
    def explained(self) -> float:
        rows = self.best.rows
        return 1 - float(rows.weights @ self.best.residual.square() / (rows.weights @ rows.values.square()))

    @property
    def local_errors(self) -> Tensor:
        """The standard errors, if the best trial is the right one."""
        return self.root.square().sum(1).sqrt()

    @property
    def errors(self) -> Tensor:
        """The standard errors. They reach the rivals, and are infinite if the model does not fit."""
        variance = self.root.square().sum(1)
        for rival in self.rivals:
            variance = variance.maximum((rival.room.vector() - self.best.room.vector()).square() / 4)
        is_sound = self.is_real and not self.misfits
        return (variance.sqrt() + (0 if is_sound else math.inf)).where(self.best.beliefs.free, 0)

    @property
    def misfits(self) -> bool:
        """Whether the direct waves, which any room leaves alone, are poorly explained or lie outside the room."""
        early = self.best.lateness < self.enclosure.period * self.enclosure.domain.step
        return self.best.unexplained(early) > 0.5 or self.enclosure.outside(self.best.room)

    def sources(self, room: Room, errors: Tensor) -> list[Source]:
        own = errors[room.centers].view(-1, 3)
        parts = zip(room.hypothesis.components, own, strict=True)
        return [Source(part.kind, own.new_tensor(part.center), part.radius, error) for part, error in parts]

    def other_answers(self) -> list[Rival]:
        errors = self.local_errors
        return [
            Rival(one.room.hypothesis.speed, self.sources(one.room, errors), float(one.sums.log_likelihood()))
            for one in self.rivals
        ]

    def walls(self) -> list[Wall]:
        room, errors, found = self.best.room, self.errors, []
        moves = room.walls[:, 3] - self.enclosure.table[:, 3]
        rows = torch.stack([moves, room.walls[:, 4], errors[room.offsets], errors[room.factors]], 1).tolist()
        for wall, (move, factor, offset_error, factor_error) in zip(self.enclosure.walls, rows, strict=True):
            point = [x + move * n for x, n in zip(wall.point, wall.normal, strict=True)]
            found.append(Wall(point, wall.normal, factor, offset_stderr=offset_error, reflection_stderr=factor_error))
        return found

    def posterior(self, order: int | None) -> WavePosterior:
        """Its alternatives stand for the parameters' covariance by a few random directions, and for the rivals."""
        best, room, delay = self.best, self.best.room, self.best.room.hypothesis.delay
        mean, root = best.sums.mean * self.is_real, best.sums.covariance_root
        draws = self.root.new_tensor(self.enclosure.rng.standard_normal((len(self.root), _DIRECTIONS)))
        # Each alternative adds half of its squared difference.
        steps = self.root @ torch.linalg.qr(draws).Q * math.sqrt(2 * len(self.root) / _DIRECTIONS)
        alternatives = []
        for step in steps.T if self.is_real else ():
            vector = (room.vector() + step).clamp(best.beliefs.low, best.beliefs.high)
            other, weights = room.with_vector(vector), mean + best.linearized[1] @ (vector - room.vector())[:, None]
            alternatives.append(WaveSamples(other.maps(order), weights, other.hypothesis.delay))
        alternatives += [
            WaveSamples(one.room.maps(order), one.sums.mean, one.room.hypothesis.delay) for one in self.rivals
        ]
        return WavePosterior(room.maps(order), mean, root, delay, alternatives)

    def doubts(self) -> list[Doubt]:
        if not self.is_real:
            return [NO_SOURCE]
        if self.misfits:
            sentence = "The model does not fit, so no standard errors are given. Check the walls."
            return [Doubt("misfit", f"{sentence} {SUSPECTS}")]
        best, domain, beliefs = self.best, self.enclosure.domain, self.best.beliefs
        vector, centers = best.room.vector(), best.room.centers
        found = speed_on_bound(best.room.hypothesis.speed, domain.speeds)
        if (((vector <= beliefs.low) | (vector >= beliefs.high)) & beliefs.free)[centers].any():
            found.append(Doubt("center_on_bound", "A centre is on a bound of the region; the best fit lies beyond."))
        if self.rivals:
            places = "; ".join(describe(one.room.hypothesis.centers, domain) for one in self.rivals)
            found.append(Doubt("rival", f"Another answer fits about as well, at {places}. The errors reach it."))
        elif self.errors[centers].max() > 0.1 * self.enclosure.size:
            found.append(Doubt("loose_center", "A centre is poorly determined. Add sensors, or record more echoes."))
        moves = (best.room.walls[:, 3] - self.enclosure.table[:, 3]).abs() / (SLACK * self.enclosure.size)
        if far := ", ".join(map(str, (moves > 2.4).nonzero()[:, 0].tolist())):
            sentence = f"Wall(s) {far} moved by over 1% of the room's size, which is as far as they are searched for."
            found.append(Doubt("wall_moved", f"{sentence} Check their places and the speed."))
        if self.explained < 0.5 and (best.residual[1:] @ best.residual[:-1]).abs() > 0.1 * best.residual.square().sum():
            sentence = f"The sources and their mirror images explain only {self.explained:.0%} of the early sound."
            found.append(Doubt("weak_echoes", f"{sentence} The walls may be misplaced, or the room far from ideal."))
        return found

    def notes(self) -> list[str]:
        offsets, beliefs = self.best.room.offsets, self.best.beliefs
        is_unheard = self.local_errors[offsets] > 0.7 * beliefs.deviation[offsets]
        unheard = ", ".join(map(str, is_unheard.nonzero()[:, 0].tolist()))
        notes = [f"No clear echo came from wall(s) {unheard}, so little was learned of them."] * bool(unheard)
        given, delay = self.enclosure.domain.delay, self.best.room.hypothesis.delay
        if given is None and not beliefs.free[1]:
            notes.append("The delay only marks the middle of the pulse.")
        elif given is not None and delay != given:
            notes.append(f"The pulse leaves its source at {delay:.6g} and not at {given:g}, so that is the delay.")
        return notes
