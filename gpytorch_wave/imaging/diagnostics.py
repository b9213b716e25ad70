"""What the user should know before trusting an image."""

import math

import torch
from torch import Tensor

from ..results.doubts import CORRELATED, Doubt, speed_on_bound
from .learning import Learner
from .prior import Prior
from .start import plane_normal


def doubts(learner: Learner, region: Tensor, heights: Tensor, timing_error: float, correlation: float) -> list[Doubt]:
    """Warnings, given the blobs' mean heights and the correlation of successive residuals."""
    warnings = speed_on_bound(learner.hypothesis.speed, learner.freedom.speeds)
    name, tolerable = ("delay", 0.5) if learner.freedom.delay else ("speed", 0.01)
    if timing_error > tolerable or not learner.is_timed:
        sentence = f"The data barely determine the {name}, which trades off against the image."
        warnings.append(Doubt("loose_timing", sentence))
    if "velocity" in learner.prior.groups:
        sentence = (
            "An initial position alone does not explain the data, so the image has an initial velocity too. "
            "A probe that filters the pulse has this effect, and so has a wrong speed or delay."
        )
        warnings.append(Doubt("initial_velocity", sentence))
    if correlation > max(0.2, 5 / math.sqrt(len(learner.rows))):
        warnings.append(CORRELATED)
    return warnings + _about_region(learner.prior, region, heights)


def _about_region(prior: Prior, region: Tensor, heights: Tensor) -> list[Doubt]:
    image, warnings = prior.pooled(heights.float())[:, 0].abs(), []
    strong = prior.centers[image >= 0.25 * image.max()]
    faces = ", ".join(
        f"{name} = {float(region[side, axis]):.4g}"
        for axis, name in enumerate("xyz")
        for side in (0, 1)
        if prior.shape[axis] > 2 and ((strong[:, axis] - region[side, axis]).abs() < 0.6 * prior.spacing).any()
    )
    if faces:
        sentence = f"The image is strong at the region's edge ({faces}): the region may cut the source off."
        warnings.append(Doubt("cut_off", sentence))
    if (normal := plane_normal(prior.sensors)) is not None:
        sides = (torch.cartesian_prod(*region.T) - prior.sensors[0]) @ normal
        if min(sides.max(), -sides.min()) > prior.spacing:
            sentence = "The sensors' plane cuts the region, so each side also shows the other's mirror image."
            warnings.append(Doubt("flat_array", sentence))
    return warnings
