"""From sensor data to an image: finer and finer lattices, for as long as the marginal likelihood grows."""

import math
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..operators.blob_basis import WIDTH
from ..operators.blob_traces import BINS_PER_WIDTH
from ..results.doubts import Doubt
from ..results.findings import Findings
from ..scene.hypothesis import Hypothesis
from ..scene.recording import Recording
from ..scene.request import Request
from ..simulation.memory import require_memory
from .learning import Freedom, Learner
from .prior import Prior
from .report import assess
from .rows import Rows
from .start import Arrivals, carve, locate, plane_normal

_FIRST_SITES, _MOST_SITES, _MOST_CHOSEN_SITES = 16**3, 2**19, 2**23
_FINEST = 1.5  # distances travelled in one sampling interval; the traces of finer blobs would alias
_MOST_PAIRS = 2**26  # of a sensor and a blob, at 32 bytes each


@torch.no_grad()
def fit_volume(recording: Recording, request: Request, bar: tqdm) -> Findings:
    """Reconstruct an initial position of any shape."""
    rows, speed, delay, spacing = Rows(recording.table), request.speeds, request.delay, request.spacing
    region = None if request.region is None else rows.sensors.new_tensor(request.region)
    if delay is not None and delay >= rows.times[-1]:
        raise ValueError(f"the wave starts at delay={delay:g}, after the last sample at t={rows.times[-1]:g}")
    arrivals = Arrivals.of(rows)
    box, start = _start(rows, arrivals, region, speed, delay)
    if spacing is not None and _sites(box, spacing) > _MOST_CHOSEN_SITES:
        raise ValueError(f"spacing {spacing:g} puts {_sites(box, spacing):.3g} blobs in the region; use a larger one")
    freedom = Freedom(speed or (start.speed / 2, 2 * start.speed), delay is None, request.gains, request.noise)
    detail = start.speed * arrivals.period / (2 * math.pi * WIDTH)  # the spacing whose blobs have that period
    best, score, doubts = _refine(rows, box, start, freedom, detail, spacing, request.seed, bar)
    bar.set_description_str("drawing samples")
    return assess(recording, best, box, score, doubts)


def _start(
    rows: Rows, arrivals: Arrivals, region: Tensor | None, speeds: tuple[float, float] | None, delay: float | None
) -> tuple[Tensor, Hypothesis]:
    if region is None and plane_normal(rows.sensors) is not None:
        raise ValueError(
            "the sensors lie in one plane, so they cannot tell its two sides apart: give a region on one side, "
            "or a flat region for a 2D image"
        )
    if region is not None and (region[0] == region[1]).all():
        raise ValueError("the region is a single point; an image needs a box")
    box = torch.stack(rows.sensors.aminmax(dim=0)) if region is None else region
    if len(arrivals.sensors) >= max(0.3 * len(rows.sensors), 4 if region is None else 1):
        center, speed, start = locate(arrivals, box, region is not None, speeds, delay)
        box = carve(arrivals, center, speed, start) if region is None else box
    else:  # too little is heard: suppose that the recording was timed to cover the region
        distance = float((rows.sensors - box.mean(0)).norm(dim=1).mean() + 0.1 * (box[1] - box[0]).norm())
        middle = float(rows.times[-1] + (rows.times[0] if delay is None else max(delay, rows.times[0]))) / 2
        speed = math.sqrt(math.prod(speeds)) if speeds else distance / (middle - (delay or 0))
        speed = min(max(speed, speeds[0]), speeds[1]) if speeds else speed
        start = middle - distance / speed if delay is None else delay
    return box, Hypothesis((), speed, start, rows.scale / 2)


def _refine(
    rows: Rows,
    box: Tensor,
    start: Hypothesis,
    freedom: Freedom,
    detail: float,
    chosen: float | None,
    seed: int,
    bar: Any,
) -> tuple[Learner, float, list[Doubt]]:
    """The best lattice, its log marginal likelihood, and warnings."""
    longest = float((box[1] - box[0]).max())
    spacing = longest / 8
    while spacing > 3 * detail and _sites(box, spacing / 2) <= 1.3 * _FIRST_SITES:
        spacing /= 2
    if chosen is not None:
        spacing = chosen * 2 ** max(0, round(math.log2(spacing / chosen)))
    best: tuple[Learner, float] | None = None
    learner, has_tried_velocity = None, False
    while True:
        prior = _next_prior(rows, box, spacing, learner, _MOST_SITES if chosen is None else _MOST_CHOSEN_SITES)
        if prior is None:
            if best is None or chosen is not None:
                raise ValueError(f"{len(rows.sensors)} sensors and a spacing of {spacing:g} need too much memory")
            return *best, [
                Doubt(
                    "coarse_lattice", "The lattice is as fine as its size allows, but the data may hold finer detail."
                )
            ]
        learner = Learner(rows, prior, start if learner is None else learner.hypothesis, freedom, seed)
        bar.set_description_str(f"imaging on {' × '.join(map(str, prior.shape))} blobs")
        score = learner.learn()
        # A lattice far coarser than the signal's period says nothing about the next one.
        is_coarse = spacing > 1.5 * detail and spacing != chosen
        if not (is_coarse or has_tried_velocity):
            (learner, score), has_tried_velocity = _with_velocity(learner, score, seed), True
        if chosen is not None:
            if spacing == chosen:
                return learner, score, []
            spacing /= 2
            continue
        # The envelope is learned too, so more freedom buys some likelihood even from noise.
        price = 0 if best is None else max(learner.degrees_of_freedom - best[0].degrees_of_freedom, 10) / 2
        has_gained = best is None or score > best[1] + price
        if best is None or score > best[1]:
            best = learner, score
        spacing /= 2 if is_coarse else math.sqrt(2)
        if not (has_gained or is_coarse) or spacing < _FINEST * learner.hypothesis.speed * rows.step:
            return *best, []


def _with_velocity(learner: Learner, score: float, seed: int) -> tuple[Learner, float]:
    """The same with an initial velocity beside the position, if the data clearly ask for one."""
    if 2 * len(learner.prior) * len(learner.rows.sensors) > _MOST_PAIRS:
        return learner, score
    both = Learner(learner.rows, learner.prior.with_velocity(), learner.hypothesis, learner.freedom, seed)
    other = both.learn()
    # A second envelope gains something on any data, so the gain must be of the order of the whole model.
    is_better = "velocity" in both.prior.groups and other > score + 20 + both.degrees_of_freedom / 2
    return (both, other) if is_better else (learner, score)


def _next_prior(rows: Rows, box: Tensor, spacing: float, last: Learner | None, most: int) -> Prior | None:
    """A lattice whose envelope starts from the last one's, or None if it would be too large."""
    if last is not None:
        last.prior.release()
        if _sites(box, spacing) > most:  # close in on what has been found
            low, high = last.prior.centers.aminmax(dim=0)
            box = torch.stack([low - last.prior.spacing, high + last.prior.spacing]).clamp(box[0], box[1])
    if _sites(box, spacing) > most:
        return None
    prior = Prior(box, spacing, rows.sensors)
    ranges = (rows.sensors - box.mean(0)).norm(dim=1)
    if last is None:
        # A blob's wave falls as its width over the distance. Start well below what would explain the data.
        prior.variance *= 100 * (1 + float(ranges.mean()) / prior.width) ** 2 / len(prior)
    else:
        prior = prior.with_velocity() if "velocity" in last.prior.kinds else prior
        envelope = last.prior.pooled(last.prior.variance[:, None], prior)[:, 0]
        # The floor gives details that the coarser lattice missed a second chance.
        prior.variance = (envelope + 0.003 * envelope.max()) / 2
        prior.shares = [(own + other) / 2 for own, other in zip(prior.shares, last.prior.shares, strict=True)]
        if len(prior) * len(ranges) > _MOST_PAIRS:
            prior.keep(envelope > 0.003 * envelope.max())
        if len(prior) * len(ranges) > (_MOST_PAIRS if most == _MOST_SITES else 8 * _MOST_PAIRS):
            return None
    bins = float(ranges.max() - ranges.min() + (box[1] - box[0]).norm()) * BINS_PER_WIDTH / prior.width
    times = len(rows.times)
    needed = 32 * len(prior) * len(ranges) + 200 * (bins + times) * len(ranges)
    require_memory(needed, box.device, f"an image of {len(prior)} blobs")
    return prior


def _sites(box: Tensor, spacing: float) -> float:
    return float(((box[1] - box[0]) / spacing + 1).prod())
