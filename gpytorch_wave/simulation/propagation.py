"""The time loop, as a linear map from what starts the wave to what is recorded, and its transpose.

The backward pass is the transposed loop, which needs no field of the forward pass. Only the gradient in a map of
speeds does, and takes them from checkpoints.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from .checkpoints import in_reverse
from .stepping import EagerStepper
from .walls import apply_adjoint_walls, apply_walls, blank_memory, filter_inputs, layer, layers

FEWEST_CHECKPOINTS = 8
_CHECKPOINT_BYTES = 1 << 28  # for more than the fewest


class _State(NamedTuple):
    """A run at one time level, with the walls' memory after and before they closed it."""

    level: int
    current: Tensor
    previous: Tensor
    memory: list[list[Tensor]]
    earlier_memory: list[list[Tensor]]


@dataclass(frozen=True, eq=False)
class Propagator:
    """Maps a batch of starts to traces (batch, levels, q) and frames (batch, k, nx, ny, nz).

    A start is u0 and Δt·v0 on the nodes, each (batch, nx, ny, nz), and a forcing, (batch, levels, p), that the leap
    from each level adds at the `source_nodes`.

    Attributes:
        stepper: Advances the field.
        level_count: The number of time levels, t = 0 included; at least two.
        sensor_nodes: Flat indices, shape (q, m), of the nodes that each sensor reads.
        sensor_weights: Their weights.
        source_nodes: Flat indices, shape (p,).
        frame_levels: Shape (k, j), the time levels that are summed into each frame.
        frame_weights: Their weights.
        progress: Whether to show a bar; None shows one on a terminal.
    """

    stepper: EagerStepper
    level_count: int
    sensor_nodes: Tensor
    sensor_weights: Tensor
    source_nodes: Tensor
    frame_levels: Tensor
    frame_weights: Tensor
    progress: bool | None = False

    def __call__(self, position: Tensor, kick: Tensor, forcing: Tensor) -> tuple[Tensor, Tensor]:
        """`forward`, with gradients."""
        return _LinearMap.apply(self, False, position, kick, forcing, *self.stepper.coefficients)

    def adjoint(self, traces: Tensor, frames: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`transpose`, with gradients."""
        return _LinearMap.apply(self, True, traces, frames, *self.stepper.coefficients)

    def forward(self, position: Tensor, kick: Tensor, forcing: Tensor) -> tuple[Tensor, Tensor]:
        stepper = self.stepper
        current, previous = self._start(position, kick)
        close = stepper.new_walls(current, previous)
        traces = current.new_empty(len(position), self.level_count, len(self.sensor_nodes))
        frames = current.new_zeros(len(position), len(self.frame_levels), *stepper.grid.shape)
        for level in self._bar(range(self.level_count), "simulating"):
            if level > 0:
                current, previous = self._leap(level, current, previous, forcing)
            close(current)
            read = self._flat(current).index_select(1, self.sensor_nodes.flatten())
            traces[:, level] = (read.view(-1, *self.sensor_nodes.shape) * self.sensor_weights).sum(dim=2)
            for frame, weight in self._frame_shares[level]:
                frames[:, frame].add_(self._inside(current), alpha=weight)
        return traces, frames

    def transpose(
        self, traces: Tensor, frames: Tensor, visit: Callable[[Tensor, list[list[Tensor]]], None] | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The loop runs on the adjoint times the relative squared speed, since that obeys the same leap.

        `visit` is given that field and what its walls took, at each level from the last to the first.
        """
        stepper = self.stepper
        grid = stepper.grid
        current = stepper.new_field(len(traces))
        later = stepper.new_field(len(traces))
        relative = stepper.like.new_ones(()) if stepper.relative is None else stepper.relative
        relative = relative.expand(1, *grid.padded_shape)
        sensor_weights = self.sensor_weights * relative.take(self.sensor_nodes)
        nodes = {id(field): layers(stepper.block(field), stepper.walls) for field in (current, later)}
        memory = blank_memory(nodes[id(current)], stepper.walls)
        forcing = current.new_zeros(len(traces), self.level_count, len(self.source_nodes))
        for level in self._bar(range(self.level_count - 1, -1, -1), "differentiating"):
            stepper.leap(current, later)
            current, later = later, current
            injected = traces[:, level, :, None] * sensor_weights
            self._flat(current).index_add_(1, self.sensor_nodes.flatten(), injected.flatten(1))
            for frame, weight in self._frame_shares[level]:
                self._inside(current).addcmul_(frames[:, frame], grid.inside(relative), value=weight)
            taken = apply_adjoint_walls(nodes[id(current)], stepper.walls, memory)
            if level == 1:
                current.mul_(0.5)
            if level > 0 and len(self.source_nodes):
                forcing[:, level - 1] = self._flat(current).index_select(1, self.source_nodes)
            if visit is not None:
                visit(current, taken)
        position = self._inside(current) / grid.inside(relative)
        return position, 2 * self._inside(later) / grid.inside(relative), forcing / relative.take(self.source_nodes)

    def sensitivity(
        self, start: tuple[Tensor, ...], recorded: tuple[Tensor, ...]
    ) -> tuple[tuple[Tensor, ...], list[Tensor]]:
        """The transpose of `recorded`, and the gradient of ⟨recorded, forward(start)⟩ in the stepper's coefficients."""
        stepper = self.stepper
        relative = stepper.relative
        assert relative is not None
        states = self._states_in_reverse(*start)
        push = stepper.new_field(len(start[0]))
        in_speeds = torch.zeros_like(push)
        in_filters = [torch.zeros_like(wall.matrix) for wall in stepper.walls]

        def visit(adjoint: Tensor, taken: list[list[Tensor]]) -> None:
            state = next(states)
            if state.level > 0:
                stepper.leap(state.previous, torch.mul(state.previous, 2, out=push))
                in_speeds.addcmul_(adjoint, push)
            nodes = layers(stepper.block(state.current), stepper.walls)
            for axis, wall in enumerate(stepper.walls):
                for depth in range(len(wall.reads) if wall.matrix.dim() > 2 else 0):
                    inputs = filter_inputs(nodes[axis], wall, depth, state.earlier_memory[axis][depth])
                    in_filters[axis] += (taken[axis][depth][:, None] * inputs).sum(dim=2)

        transposed = self.transpose(recorded[0], recorded[1], visit)
        for axis, wall in enumerate(stepper.walls):
            if wall.matrix.dim() > 2:
                in_filters[axis] /= layer(relative, axis, 0, len(wall.reads))[0]
        return transposed, [stepper.block(in_speeds).sum(dim=0, keepdim=True) / relative.square(), *in_filters]

    def _states_in_reverse(self, position: Tensor, kick: Tensor, forcing: Tensor) -> Iterator[_State]:
        stepper = self.stepper

        def closed(level: int, current: Tensor, previous: Tensor, earlier: list[list[Tensor]]) -> _State:
            memory = [list(own) for own in earlier]
            apply_walls(layers(stepper.block(current), stepper.walls), stepper.walls, memory)
            return _State(level, current, previous, memory, earlier)

        def advanced(state: _State, steps: int) -> _State:
            state = state._replace(current=state.current.clone(), previous=state.previous.clone())
            for level in range(state.level + 1, state.level + 1 + steps):
                state = closed(level, *self._leap(level, state.current, state.previous, forcing), state.memory)
            return state

        current, previous = self._start(position, kick)
        first = closed(0, current, previous, blank_memory(layers(stepper.block(current), stepper.walls), stepper.walls))
        slots = max(FEWEST_CHECKPOINTS, _CHECKPOINT_BYTES // (2 * current.nbytes))
        return in_reverse(first, advanced, self.level_count, slots)

    def _start(self, position: Tensor, kick: Tensor) -> tuple[Tensor, Tensor]:
        current = self.stepper.new_field(len(position))
        previous = self.stepper.new_field(len(position))
        self._inside(current).copy_(position)
        self._inside(previous).sub_(kick, alpha=2)
        return current, previous

    def _leap(self, level: int, current: Tensor, previous: Tensor, forcing: Tensor) -> tuple[Tensor, Tensor]:
        """The field at `level`, in the place of `previous`, and the one before it."""
        self.stepper.leap(current, previous)
        if len(self.source_nodes):
            self._flat(previous).index_add_(1, self.source_nodes, forcing[:, level - 1])
        if level == 1:
            # Half a leap from -2Δt·v0 is the Taylor start u0 + Δt·v0 + ½(cΔt)²·Δu0.
            previous.mul_(0.5)
        return previous, current

    def _flat(self, field: Tensor) -> Tensor:
        return self.stepper.block(field).flatten(1)

    def _inside(self, field: Tensor) -> Tensor:
        return self.stepper.grid.inside(self.stepper.block(field))

    @cached_property
    def _frame_shares(self) -> dict[int, list[tuple[int, float]]]:
        shares = defaultdict(list)
        for frame, levels in enumerate(self.frame_levels.tolist()):
            for level, weight in zip(levels, self.frame_weights[frame].tolist(), strict=True):
                shares[level].append((frame, weight))
        return shares

    def _bar(self, levels: range, label: str) -> Iterable[int]:
        disable = None if self.progress is None else not self.progress
        return tqdm(levels, desc=label, unit="step", disable=disable, leave=False, delay=0 if self.progress else 1)


class _LinearMap(torch.autograd.Function):
    """A propagator or its transpose. Each is the other's backward pass, to any order of derivative.

    The inputs end with the stepper's coefficients. Those have a first derivative only.
    """

    @staticmethod
    def forward(ctx: Any, propagator: Propagator, transposed: bool, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.propagator = propagator
        ctx.transposed = transposed
        operands = inputs[: 2 if transposed else 3]
        ctx.needs_speeds = any(ctx.needs_input_grad[2 + len(operands) :])
        if ctx.needs_speeds:
            ctx.save_for_backward(*operands)
        with torch.autocast(inputs[0].device.type, enabled=False):
            return propagator.transpose(operands[0], operands[1]) if transposed else propagator.forward(*operands)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        propagator = ctx.propagator
        other = propagator if ctx.transposed else propagator.adjoint
        if not ctx.needs_speeds:
            return None, None, *other(*gradients), *[None] * len(propagator.stepper.coefficients)
        if torch.is_grad_enabled():
            raise RuntimeError("a simulation has only first derivatives in a map of speeds; do not use create_graph")
        with torch.autocast(gradients[0].device.type, enabled=False):
            if ctx.transposed:
                return None, None, *other(*gradients), *propagator.sensitivity(gradients, ctx.saved_tensors)[1]
            in_start, in_coefficients = propagator.sensitivity(ctx.saved_tensors, gradients)
        return None, None, *in_start, *in_coefficients
