"""Choosing the prior by how well it predicts sensors that the image was not fitted to."""

from collections.abc import Callable

from .image import gain
from .lattice import Lattice
from .learning import Learner
from .prior import Prior

SMOOTH = Prior(envelope=0.08, edges=0.02, quiet=0.02, floor=0.006, softness=1.0)

_FACTORS = {"width": 1.2, "edges": 0.4, "floor": 2.0, "envelope": 3.0, "quiet": 0.25}
_ROUNDS = 4


def sharp_prior(lattice: Lattice) -> Prior:
    """Where the search for sharp objects starts. In a volume each node holds less of the signal."""
    if len(lattice.shape) == 3:
        return Prior(envelope=0.01, edges=0.035, quiet=0.03, floor=0.007, softness=0.0)
    return Prior(envelope=0.01, edges=0.3, quiet=0.1, floor=0.045, softness=0.0)


def tune(
    learner: Learner, tell: Callable[[str], None], names: tuple[str, ...] = tuple(_FACTORS), moves: int = 3
) -> Learner:
    """Scale one number after another, for as long as that helps."""
    if learner.used.all():
        return learner
    for name in names:
        tell(f"choosing the prior on held-out sensors: {name}")
        for factor in (_FACTORS[name], 1 / _FACTORS[name]):
            has_moved = False
            for _ in range(moves):
                if (other := _scaled(learner, name, factor)) is None:
                    break
                other.descend(_ROUNDS)
                if gain(other, learner) < 1:
                    break
                learner.descend(_ROUNDS)  # the gain may be that of the further steps alone
                if gain(other, learner) < 1:
                    break
                learner = other
                has_moved = True
            if has_moved:
                break
    return learner


def _scaled(learner: Learner, name: str, factor: float) -> Learner | None:
    prior = learner.prior
    if name == "width":
        is_narrowest = learner.system.width <= 1.02 * learner.view.traces.width
        return None if is_narrowest and factor < 1 else learner.trial(width=learner.system.width * factor)
    if name == "edges":  # the price of an edge changes, and the smoothing between edges does not
        return learner.trial(edges=prior.edges * factor, floor=prior.floor * factor**0.5)
    return learner.trial(**{name: getattr(prior, name) * factor})
