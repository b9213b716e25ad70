"""The field on a plane, as it moves."""

import torch
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from .._checks import ArrayLike, as_box, as_float_tensor, require_finite
from ..fitting import FitResult
from ._common import to_numpy


def animate_slice(result: FitResult, box: ArrayLike, times: ArrayLike, nodes: int = 64) -> FuncAnimation:
    """The field's mean and standard deviation on a plane, one frame a time. Its `save` writes a GIF or a film.

    Args:
        result: A fit.
        box: (low corner, high corner), flat along one axis. Places outside the walls are left blank.
        times: Those of the frames.
        nodes: Their number along the longer side.

    Returns:
        Matplotlib's animation.

    Raises:
        ValueError: Unless the box is flat along exactly one axis.
    """
    corners = as_box(box, "box", allow_flat=True).cpu()
    times = as_float_tensor(times, "times").double().cpu()
    require_finite(times, "times")
    sides = corners[1] - corners[0]
    if int((sides == 0).sum()) != 1:
        raise ValueError(f"a slice needs a box that is flat along exactly one axis; got {corners.tolist()}")
    if times.dim() != 1 or not len(times) or nodes < 2:
        raise ValueError(f"a slice needs a list of times and at least two nodes; got {tuple(times.shape)} and {nodes}")
    first, second = sides.nonzero()[:, 0].tolist()
    flat = int(sides.argmin())
    counts = [max(round(nodes * float(side / sides.max())), 2) if side else 1 for side in sides]
    lines = (torch.linspace(a, b, count, dtype=torch.float64) for a, b, count in zip(*corners, counts, strict=True))
    points = torch.cartesian_prod(*lines)
    rows = torch.column_stack([points.repeat_interleave(len(times), 0), times.repeat(len(points))])
    fields = torch.stack(getattr(result.posterior, "predict_inside", result.predict)(rows))
    frames = to_numpy(fields.view(2, counts[first], counts[second], -1).permute(3, 0, 2, 1))

    # A source's own peak would leave the echoes invisible.
    sizes = fields[:, fields[0].isfinite()].abs().amax(0)
    limit = float(sizes.kthvalue(max(int(0.99 * len(sizes)), 1)).values) or float(sizes.max()) or 1.0
    shape = min(max(float(sides[second] / sides[first]), 0.3), 1.4)
    figure = Figure(figsize=(9.6, 3.7 * shape + 1), dpi=90, layout="constrained")
    extent = (*corners[:, first].tolist(), *corners[:, second].tolist())
    styles = {"mean": ("RdBu_r", -limit), "standard deviation": ("viridis", 0.0)}
    pictures = []
    for axes, (name, (colors, least)), frame in zip(figure.subplots(1, 2), styles.items(), frames[0], strict=True):
        pictures.append(axes.imshow(frame, origin="lower", extent=extent, cmap=colors, vmin=least, vmax=limit))
        figure.colorbar(pictures[-1], shrink=0.85)
        axes.set(title=name, xlabel="xyz"[first], ylabel="xyz"[second], autoscale_on=False)
        if result.sensors is not None:
            axes.plot(*to_numpy(result.sensors.positions).T[[first, second]], "o", ms=3, mfc="w", mec="k", mew=0.6)
    title = figure.suptitle(" ")
    figure.draw_without_rendering()
    figure.set_layout_engine("none")

    def draw(index: int) -> list[Artist]:
        for picture, frame in zip(pictures, frames[index], strict=True):
            picture.set_data(frame)
        title.set_text(f"{'xyz'[flat]} = {float(corners[0, flat]):.6g},  t = {float(times[index]):.6g}")
        return [*pictures, title]

    return FuncAnimation(figure, draw, len(times), interval=80)
