"""The spheres on which a point source may lie."""

from typing import Any

import torch
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from .._checks import ArrayLike, as_box
from ..data import SensorData
from ..models import point_source_likelihood
from ._common import to_numpy


def plot_likelihood_map(
    data: SensorData,
    box: ArrayLike,
    *,
    speed: float,
    radius: float,
    noise: float,
    strength: float = 1.0,
    resolution: int = 64,
) -> Figure:
    """The most likely positions of a point source in `box`, in 3D and in the plane through the best one.

    `resolution` is the number of nodes along each axis; they should be less than `radius` apart. The other
    arguments are those of `models.point_source_likelihood`.

    Returns:
        The figure. It belongs to no window: call its `savefig`.
    """
    low, high = as_box(box, "box").tolist()
    lines = [torch.linspace(a, b, resolution, dtype=torch.float64) for a, b in zip(low, high, strict=True)]
    nodes = torch.cartesian_prod(*lines)
    options = {"speed": speed, "radius": radius, "noise": noise, "strength": strength}
    values = point_source_likelihood(data, nodes, **options)
    best = nodes[values.argmax()]
    floor = values.median()
    fine = [torch.linspace(a, b, 4 * resolution, dtype=torch.float64) for a, b in zip(low[:2], high[:2], strict=True)]
    plane = point_source_likelihood(data, torch.cartesian_prod(*fine, best[2:]), **options)
    top = max(float(plane.max() - floor), 1.0)

    figure = Figure(figsize=(11, 4.8), layout="constrained")
    space = figure.add_subplot(1, 2, 1, projection="3d", computed_zorder=False)
    flat = figure.add_subplot(1, 2, 2)
    likely = values.argsort()[-len(nodes) // 12 :]
    gain = (values[likely] - floor).clamp_min(0)
    colors: dict[str, Any] = {"cmap": "magma_r", "norm": PowerNorm(0.5, 0, top)}
    space.scatter(
        *to_numpy(nodes[likely]).T,
        c=to_numpy(gain),
        s=8 * (48 / resolution) ** 2,
        alpha=0.35,
        lw=0,
        depthshade=False,
        **colors,
    )
    image = to_numpy((plane - floor).clamp_min(0).view(len(fine[0]), -1).T)
    picture = flat.imshow(image, origin="lower", extent=(low[0], high[0], low[1], high[1]), **colors)
    figure.colorbar(picture, label="log likelihood above its median")
    for axes, count in ((space, 3), (flat, 2)):
        axes.plot(*to_numpy(data.positions[:, :count]).T, "x", color="C0", mew=2, label="sensors")
        axes.plot(*to_numpy(best[:count, None]), "o", mfc="none", color="C2", ms=14, mew=2, label="most likely")
    space.set(xlabel="x", ylabel="y", zlabel="z", title="the likeliest twelfth of the box")
    flat.set(xlabel="x", ylabel="y", title=f"the plane z = {float(best[2]):.3g}")
    flat.legend(loc="upper right")
    return figure
