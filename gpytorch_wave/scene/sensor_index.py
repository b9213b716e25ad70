"""Which sensor each row belongs to, for rows on disk or on several ranks."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..data.sensor_data import SensorData
from ..data.stream import Samples
from ..operators.chunking import slices
from ..operators.distributed import gather_from_ranks
from .traces import SHORTEST_TRACE

_MOST = 2**18  # sensors


@dataclass(frozen=True)
class SensorIndex:
    """The distinct positions (q, 3) in order of first appearance, rank by rank, and the number of rows at each."""

    positions: Tensor
    counts: Tensor
    names: list[str]

    @classmethod
    def of(cls, data: Samples, device: torch.device, distributed: bool) -> "SensorIndex | None":
        """None if the rows are scattered points, and not traces."""
        found = _count(data)
        names = getattr(data, "_names", None)
        if distributed:
            shards = gather_from_ranks((found, names))
            if any(own is None for own, _ in shards):
                return None
            named = {
                tuple(at): name
                for own, labels in shards
                if labels
                for at, name in zip(own[0].tolist(), labels, strict=True)
            }
            found = _merged([own for own, _ in shards])
            names = [named.get(tuple(at), str(index)) for index, at in enumerate(found[0].tolist())]
        if found is None or found[1].sum() < SHORTEST_TRACE * len(found[1]):
            return None
        return cls(found[0].to(device), found[1].to(device), list(names or map(str, range(len(found[1])))))

    def of_rows(self, inputs: Tensor) -> Tensor:
        """The sensor of each row, which must be at one."""
        places = inputs[:, :3].to(self.positions)
        is_new = torch.cat([places.new_ones(1, dtype=torch.bool), (places[1:] != places[:-1]).any(1)])
        index = torch.zeros_like(places[is_new, 0], dtype=torch.long)
        for column, (levels, labels) in zip(places[is_new].T.contiguous(), self._steps[0], strict=True):
            index = torch.searchsorted(labels, index * len(levels) + torch.searchsorted(levels, column))
        return self._steps[1][index][is_new.cumsum(0) - 1]

    @cached_property
    def _steps(self) -> tuple[list[tuple[Tensor, Tensor]], Tensor]:
        """For each axis its distinct values, and the labels of the distinct places so far; then each label's sensor."""
        steps = []
        index = torch.zeros_like(self.counts, dtype=torch.long)
        for column in self.positions.T:
            levels, level = column.unique(return_inverse=True)
            labels, index = (index * len(levels) + level).unique(return_inverse=True)
            steps.append((levels, labels))
        return steps, index.argsort()


def _count(data: Samples) -> tuple[Tensor, Tensor] | None:
    """The positions and their rows, on the CPU. A stream with too many positions to hold gives None."""
    if isinstance(data, SensorData):
        return _in_memory(data)
    found: list[tuple[Tensor, Tensor]] = []
    for rows in slices(len(data), 2**18):
        found = [_merged([*found, _in_memory(SensorData(*data[rows]))])]
        if len(found[0][0]) > _MOST:
            return None
    return found[0]


def _in_memory(data: SensorData) -> tuple[Tensor, Tensor]:
    positions = data.positions.detach().double().cpu()
    if data.grid is not None:
        return positions, torch.full_like(positions[:, 0], len(data.grid.times))
    return positions, data.sensor_index.bincount().double().cpu()


def _merged(parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    positions, counts = (torch.cat(column) for column in zip(*parts, strict=True))
    table = SensorData(torch.nn.functional.pad(positions, (0, 1)), counts)
    return table.positions, counts.new_zeros(len(table.positions)).index_add_(0, table.sensor_index, counts)
