"""What the user should know before trusting an image."""

import math

import torch
from torch import Tensor

from ..sensor_report import SensorReport, listed_sensors
from .learning import Learner
from .prior import Prior
from .start import plane_normal

NO_SOURCE = "No source stands out from the noise: the image is empty, and an estimated speed or delay means nothing."


def doubts(learner: Learner, region: Tensor, heights: Tensor, timing_error: float, correlation: float) -> list[str]:
    """Warnings, given the blobs' mean heights and the correlation of successive residuals."""
    (low, high), speed, warnings = learner.freedom.speeds, learner.acquisition.speed, []
    if low < high and speed in (low, high):
        warnings.append(f"The speed ended on its bound, {speed:.6g}: the true one may lie beyond it.")
    name, tolerable = ("delay", 0.5) if learner.freedom.delay else ("speed", 0.01)
    if timing_error > tolerable or not learner.is_timed:
        warnings.append(f"The data barely determine the {name}, which trades off against the image.")
    if "velocity" in learner.prior.groups:
        warnings.append(
            "An initial position alone does not explain the data, so the image has an initial velocity too. "
            "A probe that filters the pulse has this effect, and so has a wrong speed or delay."
        )
    if correlation > max(0.2, 5 / math.sqrt(len(learner.rows))):
        warnings.append(
            "The residuals are correlated in time: the noise is coloured, or the data hold waves that the image "
            "does not explain, perhaps from outside the region. Its bands are too narrow."
        )
    return warnings + _about_region(learner.prior, region, heights)


def poor_sensors(sensors: SensorReport) -> list[str]:
    median = sensors.explained_variance.median()
    poor = (sensors.explained_variance < 0.3 * median).nonzero()[:, 0].tolist()
    if median < 0.6 or not poor:
        return []
    return [f"Sensor(s) {listed_sensors(sensors.names, poor)} do not fit: check their positions, polarity and noise."]


def _about_region(prior: Prior, region: Tensor, heights: Tensor) -> list[str]:
    image, warnings = prior.pooled(heights.float())[:, 0].abs(), []
    strong = prior.centers[image >= 0.25 * image.max()]
    faces = ", ".join(
        f"{name} = {float(region[side, axis]):.4g}"
        for axis, name in enumerate("xyz")
        for side in (0, 1)
        if prior.shape[axis] > 2 and ((strong[:, axis] - region[side, axis]).abs() < 0.6 * prior.spacing).any()
    )
    if faces:
        warnings.append(f"The image is strong at the region's edge ({faces}): the region may cut the source off.")
    if (normal := plane_normal(prior.sensors)) is not None:
        sides = (torch.cartesian_prod(*region.T) - prior.sensors[0]) @ normal
        if min(sides.max(), -sides.min()) > prior.spacing:
            warnings.append("The sensors' plane cuts the region, so each side also shows the other's mirror image.")
    return warnings
