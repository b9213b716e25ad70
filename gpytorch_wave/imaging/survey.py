"""What quick, coarse images tell before the real one: where the waves come from, their sign, and the traces' order."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..scene.traces import smoothed
from .lattice import Lattice, longest_side, spacing_within, wide_axes
from .rows import Rows
from .spectrum import Spectrum
from .system import NARROWEST, Physics, System, View
from .timing import quick_image

_MARGIN = 0.6  # of the region's longest side: how far around it sources are looked for
_MOST_PAIRS = 2**20  # of a sensor and a node
_BETTER = 0.8  # of the misfit at held-out sensors, that the surroundings must leave at most
_STRONG = 0.12  # of the image's peak
_ONE_SIGN = 0.5  # of the sum of the image's cubes


@dataclass(frozen=True)
class Survey:
    """The findings.

    Attributes:
        region: The given one, widened over any sources around it.
        is_negative: Whether the strong parts of the image are.
        explained: The share of held-out traces that the quick image explains.
    """

    region: Tensor
    is_negative: bool
    explained: float


def survey(
    rows: Rows, region: Tensor, physics: Physics, spectrum: Spectrum, dimensions: int, may_widen: bool
) -> Survey:
    widest = surroundings(region, rows.sensors) if may_widen else region
    typical = physics.speed / max(spectrum.below(0.5), 1e-300)
    spacing = spacing_within(
        widest, min(typical / NARROWEST, longest_side(region) / 20), _MOST_PAIRS / len(rows.sensors)
    )

    def imaged(box: Tensor) -> tuple[float, Tensor, Lattice]:
        lattice = Lattice(box, spacing)
        return *quick_image(System(View(rows, lattice, dimensions, spacing), physics)), lattice

    explained, image, lattice = imaged(region)
    if may_widen and 1 - (wide := imaged(widest))[0] < _BETTER * (1 - explained):
        explained, image, lattice = wide
        sizes = lattice.pooled(image.abs(), 0.7).flatten()
        strong = lattice.centers[sizes > _STRONG * sizes.max()]
        low = (strong.amin(0) - 2 * spacing).clamp(widest[0], region[0])
        region = torch.stack([low, (strong.amax(0) + 2 * spacing).clamp(region[1], widest[1])])
    return Survey(region, bool(image.pow(3).sum() < -_ONE_SIGN * image.abs().pow(3).sum()), explained)


def surroundings(region: Tensor, sensors: Tensor) -> Tensor:
    """A wider box. It ends at the sensors where all of them lie on one side, since beyond them are mirror images."""
    widest = region.clone()
    margin = _MARGIN * longest_side(region)
    for axis in wide_axes(region):
        low, high = region[:, axis].tolist()
        first, last = (float(end) for end in sensors[:, axis].aminmax())
        widest[0, axis] = max(low - margin, last if last <= low else -math.inf)
        widest[1, axis] = min(high + margin, first if first >= high else math.inf)
    return widest


def is_out_of_order(rows: Rows, spectrum: Spectrum) -> bool:
    """Whether each trace has close likenesses, but not at the sensors that are said to be its neighbours."""
    if len(rows.sensors) < 8:
        return False
    width = 1 / max(spectrum.below(0.5) * rows.grid.step, 0.02)
    traces = torch.nn.functional.normalize(smoothed(rows.filled(rows.values), width), dim=1)
    unlike = (1 - traces @ traces.T).fill_diagonal_(math.inf)
    offsets = rows.sensors - rows.sensors.mean(0)
    neighbours = torch.cdist(offsets, offsets).topk(3, largest=False).indices[:, 1:]
    stated = unlike.gather(1, neighbours).mean(1).median()
    closest = unlike.topk(2, largest=False).values.mean(1).median()
    return bool(closest < 0.5 and stated > 2 * closest)
