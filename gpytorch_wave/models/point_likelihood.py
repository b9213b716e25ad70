"""The likelihood of a point source as a function of its position."""

import math

from torch import Tensor

from .._checks import ArrayLike, as_points
from ..data.sensor_data import SensorData
from ..kernels.profiles.waveforms import point_waveform
from ..operators.chunking import chunk_rows, slices


def point_source_likelihood(
    data: SensorData, centers: ArrayLike, *, speed: float, radius: float, noise: float, strength: float = 1.0
) -> Tensor:
    """The log marginal likelihood of a `PointSourceKernel` at each of many centres, in O(n) for each.

    It is high on a sphere around each sensor, and highest where the spheres meet.

    Args:
        data: The observations.
        centers: The positions to try, (p, 3). The result has shape (p,).
        speed: The wave speed.
        radius: The mollifier's radius.
        noise: The standard deviation of the noise.
        strength: The prior standard deviation of the integral of v0.

    Returns:
        The log likelihood at each centre, (p,).

    Raises:
        ValueError: If the speed, the radius, the noise or the strength is not positive.
    """
    centers = as_points(centers, "centers")
    for name, value in (("speed", speed), ("radius", radius), ("noise", noise), ("strength", strength)):
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be a positive number; got {value}")
    inputs = data.inputs.double()
    values = data.values.double() / noise
    front = speed * inputs[:, 3]
    pulse = (inputs.new_tensor(radius), inputs.new_tensor(speed))
    early = (front.abs() < 2 * radius).nonzero()[:, 0]
    constant = values.square().sum() + len(values) * math.log(2 * math.pi * noise**2)
    result = centers.new_empty(len(centers))
    for rows in slices(len(centers), chunk_rows(16 * len(values), values.device)):
        offsets = centers[rows, None].to(inputs) - data.positions.double()
        r = offsets.norm(dim=-1).clamp_min(1e-5 * radius)[:, data.sensor_index]
        wave = -point_waveform(front.abs() - r, *pulse)
        wave[:, early] += point_waveform(front[early].abs() + r[:, early], *pulse)
        wave = wave * (front.sign() * (strength / noise / 2)) / r
        power = 1 + wave.square().sum(-1)
        result[rows] = ((wave @ values).square() / power - power.log() - constant) / 2
    return result
