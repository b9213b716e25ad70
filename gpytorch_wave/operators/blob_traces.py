"""The map from the heights of many blobs to sensor traces, without its matrix.

A trace depends on a blob only through their distance. So a product sorts the blobs into distance bins for
each sensor, at O(sensors × blobs), and multiplies by one table of bins × times that all sensors share.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .blob_basis import REACH, blob_wave
from .chunking import chunk_rows, slices

BINS_PER_WIDTH = 8
_BLOCK_TIMES = 48

Table = list[tuple[slice, slice, Tensor]]
"""A banded matrix of times × bins, as dense blocks with their rows and columns."""


class BlobTraces:
    """Blobs of one width, seen by fixed sensors. Products are float32, and accurate to about 0.2%.

    Args:
        centers: The blobs' centres, (m, 3).
        width: Their standard deviation.
        sensors: The sensors' positions, (q, 3).
        kind: "position", or "velocity", whose heights are then in units of the speed over the width.
    """

    def __init__(self, centers: Tensor, width: float, sensors: Tensor, kind: str = "position") -> None:
        self.width, self.sensors, self.kind = width, len(sensors), kind
        middle, count = centers.mean(0), len(centers)
        centers, sensors = ((points - middle) * (BINS_PER_WIDTH / width) for points in (centers, sensors))
        ranges, spread = sensors.norm(dim=1), float(centers.norm(dim=1).max())
        self.first = max(0, int(float(ranges.min()) - spread) - 1)
        self.bins = int(float(ranges.max()) + spread) + 3 - self.first

        # Both directions are stored as gathers, which need no atomic additions.
        self._cells = centers.new_empty(count, self.sensors, 2, dtype=torch.int32)
        self._shares = torch.empty_like(self._cells, dtype=torch.float32)
        self._blobs = self._cells.new_empty(self.sensors, 2 * count)
        self._blob_shares = torch.empty_like(self._blobs, dtype=torch.float32)
        sizes = self._cells.new_zeros(self.sensors, self.bins)
        for group in slices(self.sensors, chunk_rows(2 * count, centers.device)):
            place = torch.cdist(sensors[group], centers) - self.first
            below = place.int()
            fraction = (place - below).float()
            bins, shares = torch.stack([below, below + 1], -1), torch.stack([1 - fraction, fraction], -1)
            numbers = torch.arange(group.start, group.stop, dtype=torch.int32, device=centers.device)[:, None, None]
            self._cells[:, group] = (bins + numbers * self.bins).transpose(0, 1)
            self._shares[:, group] = shares.transpose(0, 1)
            cells = (bins + (numbers - group.start) * self.bins).view(-1)
            order = cells.argsort(stable=True)  # flat integers get a radix sort
            self._blobs[group] = (order % (2 * count) // 2).view(-1, 2 * count)
            self._blob_shares[group] = shares.view(-1)[order].view(-1, 2 * count)
            sizes[group] = cells.bincount(minlength=len(numbers) * self.bins).view(-1, self.bins)
        self._starts = (sizes.view(-1).cumsum(0) - sizes.view(-1)).int()

    def table(self, travel: Tensor, slope: bool = False) -> Table:
        """One blob's wave, or its derivative in `travel` = ct over the width; zero before the start."""
        blocks = []
        for times in slices(len(travel), _BLOCK_TIMES):
            tau = travel[times, None] / self.width
            low, high = (
                min(max(round(float(edge) * BINS_PER_WIDTH) - self.first, 0), self.bins)
                for edge in (tau.min() - REACH, tau.max() + REACH)
            )
            bins = torch.arange(self.first + low - 1, self.first + high + 1, dtype=tau.dtype, device=tau.device)
            wave = blob_wave(bins.abs() / BINS_PER_WIDTH, tau, (self.kind == "position") + slope)
            # Linear interpolation blurs by a known amount, which a second difference takes back.
            wave = wave[:, 1:-1] - wave.diff(n=2) / 12
            # Denormal numbers would slow every product.
            blocks.append((times, slice(low, high), torch.where((wave.abs() > 1e-12) & (tau > -1e-6), wave, 0).float()))
        return blocks

    def forward(self, table: Table, heights: Tensor) -> Tensor:
        """The traces (times, q, k) of k sets of heights (m, k)."""
        blobs, shares = self._blobs.view(-1), self._blob_shares.view(-1)
        binned = embedding_bag(blobs, heights.contiguous(), self._starts, mode="sum", per_sample_weights=shares)
        by_bin = binned.view(self.sensors, self.bins, -1).transpose(0, 1).reshape(self.bins, -1)
        return torch.cat([block @ by_bin[bins] for _, bins, block in table]).unflatten(1, (self.sensors, -1))

    def adjoint(self, table: Table, traces: Tensor) -> Tensor:
        """The transpose of `forward`."""
        by_bin = traces.new_zeros(self.bins, traces[0].numel())
        for times, bins, block in table:
            by_bin[bins].addmm_(block.T, traces[times].flatten(1))
        binned = by_bin.view(self.bins, self.sensors, -1).transpose(0, 1).flatten(0, 1).contiguous()
        return embedding_bag(self._cells.flatten(1), binned, mode="sum", per_sample_weights=self._shares.flatten(1))
