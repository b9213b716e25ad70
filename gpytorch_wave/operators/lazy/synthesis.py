"""A sum of a box's modes at scattered rows: some time levels on a grid, one axis at a time, and interpolation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...simulation.memory import require_memory
from ..chunking import chunk_rows, join_chunks, slices, sum_chunks
from .interpolation import Axis, Interpolation

_MOST_NODES = 2**31 - 1  # for indices of 32 bits


class Modes(NamedTuple):
    """Standing waves Π cos(kₐ(xₐ − cornerₐ)), or sines, for every combination of the axes' wavenumbers kₐ."""

    wavenumbers: list[Tensor]
    corner: Tensor
    speed: Tensor
    is_sine: bool = False

    def shapes(self, axis: int, places: Tensor) -> Tensor:
        """One axis's factors, (places, wavenumbers)."""
        phases = (places[:, None] - self.corner[axis]) * self.wavenumbers[axis]
        return phases.sin() if self.is_sine else phases.cos()

    def frequencies(self) -> Tensor:
        """The angular frequencies, flat. The constant mode's is tiny instead of zero, so it may divide."""
        squares = 1e-16 * self.wavenumbers[0][-1:].detach().square()
        for own in self.wavenumbers:
            squares = (squares[:, None] + own.square()).flatten()
        return self.speed * squares.sqrt()


class Synthesis:
    """Takes amplitudes (k, kinds, modes) of cos ωt, for "position", or of sin ωt / ω, for "velocity", to fixed rows.

    Args:
        x: The places and the times since the start, (n, dimensions + 1).
        bounds: For each column, two numbers between which it lies.
        steps: For each column, the distance between the grid's nodes.
        is_precise: Whether to read more nodes for each row, where their number is what costs.
    """

    def __init__(self, x: Tensor, bounds: Sequence[Sequence[float]], steps: Sequence[float], is_precise: bool) -> None:
        live = sum(high > low for low, high in bounds)
        taps = 5 if live < 4 else 4 if is_precise else 3
        self.axes = [Axis.covering(low, high, step, taps) for (low, high), step in zip(bounds, steps, strict=True)]
        self.size = math.prod(axis.size for axis in self.axes)
        job = f"a grid of {' × '.join(str(axis.size) for axis in self.axes)} nodes in space and time"
        needed = 16 * self.size if self.size <= _MOST_NODES else math.inf
        require_memory(needed, x.device, job, "use a smoother prior, a smaller box or a shorter duration")
        self.interpolation = Interpolation(x, self.axes)

    def fixed_share(self, modes: int) -> float:
        """Roughly, the share of a product's time that does not grow with the rows."""
        fixed = 8 * (self.size + self.axes[-1].size * modes)
        return fixed / (fixed + len(self.interpolation.x) * math.prod(axis.taps for axis in self.axes))

    def forward(self, amplitudes: Tensor, kinds: Sequence[str], modes: Modes) -> Tensor:
        """The waves, (n, k), in float32."""
        times, frequencies, factors, tables = self._parts(kinds, modes)

        def levels(_: slice, times: Tensor, amplitudes: Tensor, frequencies: Tensor, *tables: Tensor) -> tuple[Tensor]:
            swings = _swings(times * frequencies, kinds)
            field = swings[0][:, None] * amplitudes[:, 0]
            for index in range(1, len(kinds)):
                field = torch.addcmul(field, swings[index][:, None], amplitudes[:, index])
            for table in reversed(tables):  # each product moves its axis from the back to the front
                field = table @ field.reshape(-1, table.shape[1]).T
            return (field.view(-1, len(times), len(amplitudes)),)

        chunks = self._level_chunks(amplitudes.shape[0] * amplitudes.shape[2], times)
        (nodes,) = join_chunks(levels, chunks, [times], [amplitudes * factors, frequencies, *tables])
        return self.interpolation.forward(nodes.flatten(0, 1))

    def adjoint(self, values: Tensor, kinds: Sequence[str], modes: Modes) -> Tensor:
        """The transpose of `forward`."""
        times, frequencies, factors, tables = self._parts(kinds, modes)

        def levels(_: slice, times: Tensor, field: Tensor, frequencies: Tensor, *tables: Tensor) -> tuple[Tensor]:
            for table in tables:
                field = field.reshape(len(table), -1).T @ table
            field = field.view(len(times), -1, len(frequencies))
            swings = _swings(times * frequencies, kinds)
            return (torch.stack([(field * swing[:, None]).sum(0) for swing in swings], dim=1),)

        nodes = self.interpolation.adjoint(values).view(-1, len(times), values.shape[1])
        chunks = self._level_chunks(values.shape[1] * len(frequencies), times)
        return sum_chunks(levels, chunks, [times, nodes], [frequencies, *tables])[0] * factors

    def _parts(self, kinds: Sequence[str], modes: Modes) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        """The levels' times, the frequencies, each amplitude's factor, and each axis's table of nodes × modes."""
        *space, time = self.axes
        frequencies = modes.frequencies()
        sharpening = time.gain(frequencies).reciprocal()
        factors = torch.stack([sharpening / frequencies if kind == "velocity" else sharpening for kind in kinds])
        tables = [
            (modes.shapes(index, axis.nodes(frequencies)) / axis.gain(modes.wavenumbers[index])).float()
            for index, axis in enumerate(space)
        ]
        return time.nodes(frequencies).float()[:, None], frequencies.float(), factors.float(), tables

    @staticmethod
    def _level_chunks(width: int, times: Tensor) -> list[slice]:
        return slices(len(times), max(1, chunk_rows(1, times.device) // width))


def _swings(phases: Tensor, kinds: Sequence[str]) -> list[Tensor]:
    return [phases.sin() if kind == "velocity" else phases.cos() for kind in kinds]
