"""The loss of any GPyTorch model, and a repeatable sequence of its batches."""

import hashlib
from collections.abc import Iterator, Sequence, Sized
from itertools import count
from typing import Any

import torch
import torch.distributed as dist
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood, SumMarginalLogLikelihood, VariationalELBO
from gpytorch.models import ApproximateGP, ExactGP, IndependentModelList
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from .._checks import require_finite
from ..data.sensor_data import SensorData
from ..data.stream import SensorStream, load_rows
from ..kernels.speed import speed_tags
from ..models.state import follow_rank_zero
from ..models.streaming import StreamingWaveGP
from ..models.variational import InducingPointSVGP
from ..operators.distributed import require_process_group, sum_over_ranks
from ..operators.notices import check_speeds
from .loaders import rows_of, start_epoch, without_padding

_FINGERPRINT = 4096  # rows
Batch = Sequence[Tensor]
"""The inputs, then the targets."""


class Objective(torch.nn.Module):
    """The negative log marginal likelihood, or negative ELBO, for each row."""

    def __init__(self, model: Any, data: Any, mll: MarginalLogLikelihood | None, distributed: bool) -> None:
        super().__init__()
        check_speeds(speed_tags(model))
        self.model = model
        self.distributed = distributed
        self.device = next(model.parameters()).device
        self.is_streaming = isinstance(model, StreamingWaveGP)
        self.data = data = _checked(model, data, distributed)
        if isinstance(data, DataLoader):
            rows = rows_of(data, distributed, mll)
        elif isinstance(model, IndependentModelList):
            rows = max(targets.shape[-1] for targets in model.train_targets)
        else:
            rows = len(data) if self.is_streaming else data[0].shape[-2 if data[0].dim() > 1 else -1]
        if rows == 0:
            raise ValueError("the data are empty")
        # Checkpoints know a run by the length of its data sets, whatever a sampler takes from them.
        self._length = len(data.dataset) if isinstance(data, DataLoader) and isinstance(data.dataset, Sized) else rows
        self.rows = rows
        self.share = 1.0
        if distributed:
            require_process_group()
            self.rows, self._length = sum_over_ranks(torch.tensor([rows, self._length], device=self.device))[0].tolist()
            # DDP averages the ranks' gradients, so a larger shard must speak louder.
            self.share = rows * dist.get_world_size() / self.rows
        self.mll = mll or self._default_mll()
        if distributed:
            if isinstance(model, InducingPointSVGP):
                model._pool_points()
            follow_rank_zero(self)

    def _default_mll(self) -> MarginalLogLikelihood | None:
        if self.is_streaming:
            return None
        if getattr(self.model, "likelihood", None) is None:
            raise ValueError("the model has no likelihood attribute: pass its objective as mll=")
        if isinstance(self.model, ApproximateGP):
            return VariationalELBO(self.model.likelihood, self.model, num_data=self.rows)
        if isinstance(self.model, IndependentModelList):
            return SumMarginalLogLikelihood(self.model.likelihood, self.model)
        return ExactMarginalLogLikelihood(self.model.likelihood, self.model)

    def forward(self, *batch: Tensor) -> Tensor:
        if self.mll is None:
            return -self.model.log_marginal_likelihood(self.data, self.distributed) / self.rows
        if isinstance(self.model, IndependentModelList):
            return -self.mll(self.model(*self.model.train_inputs), self.model.train_targets).sum()
        return -self.share * self.mll(self.model(*batch[:-1]), batch[-1]).sum()

    def batches(self, seed: int, start: int = 0, padded: bool = False) -> Iterator[Batch]:
        """Batches without end, from step `start`. Their order depends only on `seed`."""
        if not isinstance(self.data, DataLoader):
            whole = () if self.is_streaming else [tensor.to(self.device) for tensor in self.data]
            while True:
                yield whole
        # An iterable data set does not say how many batches an epoch has, so a resumed run reads its way to `start`.
        is_counted = not isinstance(self.data.dataset, IterableDataset)
        first, skipped = divmod(start, len(self.data)) if is_counted else (0, start)
        for epoch in count(first):
            for generator in (torch.default_generator, self.data.generator):
                if generator is not None:
                    generator.manual_seed(hash((seed, epoch, dist.get_rank() if self.distributed else 0)))
            start_epoch(self.data, epoch)
            epoch_batches = self.data if padded else without_padding(self.data)
            batch = None
            for batch in epoch_batches:
                if (skipped := skipped - 1) < 0:
                    yield [tensor.to(self.device, non_blocking=True) for tensor in batch]
            if batch is None:
                raise ValueError("the loader gave no batch; an IterableDataset must start anew in each __iter__")

    def identity(self, seed: int) -> dict[str, object]:
        """Enough about the model and the data to tell a checkpoint of another run."""
        if self.is_streaming:
            tensors: Batch = load_rows(self.data, slice(_FINGERPRINT), self.device)
        else:
            tensors = next(self.batches(seed, padded=True))
        require_finite(tensors[-1], "the targets")
        samples = (tensor.detach().flatten()[:: 1 + tensor.numel() // (8 * _FINGERPRINT)] for tensor in tensors)
        digest = hashlib.sha256(b"".join(sample.double().cpu().numpy().tobytes() for sample in samples))
        modules = sorted({type(part).__name__ for part in self.model.modules()})
        return {"data": [self._length, digest.hexdigest()], "model": modules, "seed": seed}


def _checked(model: Any, data: Any, distributed: bool) -> Any:
    """The rows to train on: a `DataLoader`, the samples of a streaming model, or a tuple of tensors."""
    if isinstance(model, ExactGP | IndependentModelList):
        if data is not None or distributed:
            raise ValueError("an ExactGP trains on the rows that it holds; for shards use a StreamingWaveGP")
        members = model.models if isinstance(model, IndependentModelList) else [model]
        return tuple(tensor for member in members for tensor in (*member.train_inputs, member.train_targets))
    if data is None:
        raise ValueError(f"a {type(model).__name__} does not hold its rows: pass them as data=")
    if isinstance(model, StreamingWaveGP):
        if not isinstance(data, SensorData | SensorStream):
            raise ValueError("a StreamingWaveGP trains on a SensorData or a SensorStream")
        return data
    if isinstance(data, SensorStream):
        raise ValueError("a variational model reads a stream through gpytorch_wave.data.minibatches")
    if isinstance(data, SensorData):
        return data.inputs, data.values
    if isinstance(data, IterableDataset):
        return DataLoader(data, batch_size=None)
    return data if isinstance(data, DataLoader) else tuple(torch.as_tensor(part) for part in data)
