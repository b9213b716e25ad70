"""An image with edges: on a coarse lattice, on one where the prior is chosen, and on the finest."""

import math
from dataclasses import replace

import torch

from . import probe
from .diagnostics import correlation
from .image import gain, is_clearly_better
from .job import COARSE, Job
from .lattice import count_nodes
from .learning import Learner
from .timing import retime
from .tuning import SMOOTH, sharp_prior, tune

_FEW_PAIRS = 2**18  # so few that a coarser lattice saves nothing
_FIRM = 30  # the penalty on negative values in the end
_STRUCTURED = 0.3  # the correlation of successive residuals, from which they are mostly waves
_FORGETTING = 16  # rounds, in which an image loses most of what it took from sensors that are now held out
_MIDDLE = 1.5  # the spacing at which the prior is chosen, over the finest


def choose_prior(job: Job) -> Learner:
    """The image from four fifths of the sensors that predicts the others best."""
    is_small = count_nodes(job.region, job.spacing) * len(job.rows.sensors) < _FEW_PAIRS
    coarse = job.view(COARSE)
    middle = job.view(1 if is_small else _MIDDLE)
    sharp = Learner(coarse, replace(job.physics, width=1.3 * job.detail), sharp_prior(coarse.lattice))
    used = sharp.used
    has_probe = job.physics.response is not None
    # Through a probe, only the sensor that faces a straight edge sees it. An image that takes shape without
    # that sensor settles without that edge.
    sharp.used = used | has_probe
    sharp.match_bandwidth()
    sharp.begin()
    if job.is_blind:
        probe.choose_sign(sharp)
    _settle(job, sharp, 10, convexity=(1, 1))
    # Any sooner, and the penalty would hold back what has yet to grow.
    sharp.negativity_penalty = float(job.request.nonnegative)
    smooth = sharp.trial(**vars(SMOOTH), width=1.7 * job.detail)
    smooth.match_bandwidth(False)
    for learner in (sharp, smooth):
        _settle(job, learner, 12, convexity=(1, 0))
        learner.change(middle)
        learner.match_bandwidth(False)
        if has_probe:
            _settle(job, learner, 6)
        learner.used = used
        _settle(job, learner, 4 if has_probe else 10)
    learner = tune(_better_start(job, sharp, smooth), job.tell)
    for _ in range(6 * job.fixes_response):
        _settle(job, learner, 8)
    return _with_velocity(job, _with_texture(job, learner))


def _with_texture(job: Job, learner: Learner) -> Learner:
    """Under total variation, unless flat parts predict clearly better. It is tried where they leave waves behind."""
    if learner.used.all() or correlation(learner, held_out=True) < _STRUCTURED:
        return learner
    job.tell("choosing the prior on held-out sensors: texture")
    textured = learner.trial(convexity=1.0)
    textured.descend(_FORGETTING)
    textured = tune(textured, job.tell, ("edges", "floor"))
    flat = learner.trial()
    flat.descend(_FORGETTING)
    return learner if is_clearly_better(flat, textured) else textured


def _better_start(job: Job, sharp: Learner, smooth: Learner) -> Learner:
    # No sensor gives edges credit for the levels that a probe removes, or for detail finer than this lattice.
    # Where the blur is plainly the object's, the smooth start gains more from tuning, and wins a near tie.
    is_blurred = smooth.physics.width > max(1.5 * job.physics.speed * job.rows.step, 0.7 * job.spacing)
    for_each_row = 0.1 if not is_blurred else -0.08 if job.physics.response is None else 0.05
    margin = for_each_row * sharp.held_out_rows
    if not is_blurred and gain(smooth, sharp) > margin:  # the price of an edge may only have been too high
        sharp = tune(sharp, job.tell, ("edges",), moves=2)
    smooth.lacks_edges = is_clearly_better(smooth, sharp)
    return smooth if gain(smooth, sharp) > margin else sharp


def _settle(job: Job, learner: Learner, rounds: int, convexity: tuple[float, float] = (0, 0)) -> None:
    """Improve the image, and all that is estimated beside it."""
    start, end = convexity
    # What a probe filters out is filled in by the prior alone, which takes longer.
    rounds *= 1 if learner.physics.response is None else 2
    learner.descend(rounds // 2, (start, (start + end) / 2))
    learner.calibrate(job.request.gains, job.request.noise)
    learner.estimate_noise()
    if job.timing is not None:
        retime(learner, job.timing, 5)
    if job.fixes_response:
        probe.refine_response(learner)
    learner.descend(rounds // 2, ((start + end) / 2, end), tolerance=1e-3)
    learner.calibrate(job.request.gains, job.request.noise)
    learner.estimate_noise()
    job.bar.refresh()


def _with_velocity(job: Job, learner: Learner) -> Learner:
    """The same with an initial velocity too, if that mends a misfit for which no probe is to blame."""
    is_filtered = job.request.response is not None or job.spectrum.lacks_low_frequencies(job.request.dimensions)
    structured = correlation(learner, held_out=True)
    silent = learner.silent()
    if is_filtered or learner.used.all() or structured < max(_STRUCTURED, 0.03 * silent.misfit() / learner.misfit()):
        return learner
    both = learner.trial(kinds=("position", "velocity"))
    for convexity in ((1, 1), (1, 0), (0, 0)):
        _settle(job, both, 10, convexity)
    both = tune(both, job.tell, moves=2) if gain(both, learner) > 0 else both
    # A second image gains a little on any misfit. It must halve that, or double what is explained.
    needed = min(gain(learner, silent), math.log(2) / 2 * learner.held_out_rows)
    return both if gain(both, learner) > max(needed, 20) else learner


def finish(job: Job, learner: Learner) -> Learner:
    """The image from all sensors."""
    # Blobs that are wide for their lattice have nothing to gain from a finer one.
    is_resolved = learner.prior.softness > 0 and learner.system.width > 0.75 * learner.view.lattice.spacing
    if learner.view.lattice.spacing > job.spacing and (job.request.spacing or not is_resolved):
        learner.change(job.view(1))
        learner.descend(8)
        learner = tune(learner, job.tell, ("width",), moves=2)
    learner.estimate_noise()
    learner.used = torch.ones_like(learner.used)
    _settle(job, learner, 8)
    learner.negativity_penalty *= _FIRM
    if job.timing is not None:
        retime(learner, job.timing, 4)
    learner.descend(4, tolerance=1e-3)
    if learner.negativity_penalty:
        learner.drop_negative_values()
    return learner
