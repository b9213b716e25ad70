"""Adam and L-BFGS loops for any GPyTorch model."""

import math
import os
from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

import torch
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP, ApproximateGP
from gpytorch.optim import NGD
from gpytorch.variational import NaturalVariationalDistribution, TrilNaturalVariationalDistribution
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from .._checks import InfeasibleError
from ..data.stream import Samples
from .checkpoint import Checkpoint
from .natural_gradient import positive_precisions
from .objective import Batch, Objective
from .seeding import restored_generators, seed_generators

_NUMERICAL_FAILURES = (torch.linalg.LinAlgError, NanError, NotPSDError, InfeasibleError)
_NATURAL = NaturalVariationalDistribution | TrilNaturalVariationalDistribution
TrainingData = Samples | DataLoader | tuple[Tensor, Tensor]
Step = Callable[[int, torch.nn.Module, Batch], Tensor]


class _Evaluation(NamedTuple):
    point: list[Tensor]
    loss: Tensor
    gradients: list[Tensor | None]


def train_adam(
    model: GP,
    *,
    data: TrainingData | None = None,
    mll: MarginalLogLikelihood | None = None,
    steps: int = 200,
    lr: float = 0.02,
    natural_lr: float = 0.1,
    decay: float = 1.0,
    seed: int = 0,
    distributed: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 50,
    progress: bool | None = None,
) -> list[float]:
    """Train with Adam, and natural variational parameters with GPyTorch's `NGD`.

    Args:
        model: An `ExactGP`, an `ApproximateGP` or a `StreamingWaveGP`. It is left in evaluation mode.
        data: Nothing for an `ExactGP`. Otherwise (inputs, targets), a `SensorData` or any `DataLoader`; for a
            `StreamingWaveGP`, a `SensorData` or a `SensorStream`.
        mll: The objective. The default is the exact marginal likelihood, or the ELBO, of `model.likelihood`.
        steps: The number of updates, one for each batch.
        lr: Adam's learning rate.
        natural_lr: The learning rate of natural gradient descent.
        decay: Both rates fall geometrically, to this fraction by the last step.
        seed: Fixes the order of the batches.
        distributed: Whether each rank of the default process group passes its own shard as `data`.
        checkpoint: A file to save the state in, and to resume from if it exists.
        checkpoint_every: The number of steps between saves.
        progress: Whether to show a progress bar. The default is to, on a terminal.

    Returns:
        The loss at each step: the negative objective for each row, on this rank.

    Raises:
        ValueError: If a setting is out of range, the data do not suit the model, or the checkpoint is another run's.
        FloatingPointError: If the loss stops being finite. The last sound parameters are put back.
    """
    if not (lr > 0 and natural_lr > 0 and 0 < decay <= 1):
        raise ValueError(f"learning rates must be positive and decay in (0, 1]; got {lr}, {natural_lr}, {decay}")
    objective = Objective(model, data, mll, distributed)
    ordinary, natural = _parameters(objective)
    rates: list[tuple[Optimizer, float]] = [(torch.optim.Adam(ordinary, lr), lr)] if ordinary else []
    if natural:
        rates.append(
            (NGD(natural, num_data=getattr(objective.mll, "num_data", objective.rows), lr=natural_lr), natural_lr)
        )

    def step(index: int, loss_of: torch.nn.Module, batch: Batch) -> Tensor:
        objective.zero_grad()
        loss = loss_of(*batch)
        loss.backward()
        with positive_precisions(objective):
            for optimizer, rate in rates:
                optimizer.param_groups[0]["lr"] = rate * decay ** (index / max(steps - 1, 1))
                optimizer.step()
        return loss.detach()

    run = _Run("Adam", objective, [optimizer for optimizer, _ in rates], seed, checkpoint, checkpoint_every)
    return run.loop(step, steps, progress, tolerance=None)


def train_lbfgs(
    model: GP,
    *,
    data: TrainingData | None = None,
    mll: MarginalLogLikelihood | None = None,
    steps: int = 100,
    tolerance: float = 1e-3,
    distributed: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 5,
    progress: bool | None = None,
) -> list[float]:
    """Train on all rows at once with L-BFGS and a strong Wolfe line search.

    It stops early once five steps have together gained less than `tolerance` in log likelihood. The other
    arguments and the result are those of `train_adam`.

    Returns:
        The loss at each step.

    Raises:
        ValueError: As `train_adam` does, and for minibatches or natural parameters.
        FloatingPointError: As `train_adam` does.
    """
    if isinstance(data, DataLoader):
        raise ValueError("L-BFGS needs the same rows at every step; use train_adam with a DataLoader")
    objective = Objective(model, data, mll, distributed)
    ordinary, natural = _parameters(objective)
    if natural or (distributed and not objective.is_streaming):
        raise ValueError("natural parameters, and variational models on several ranks, need train_adam")
    optimizer = torch.optim.LBFGS(
        ordinary, max_iter=1, max_eval=25, tolerance_grad=0, tolerance_change=1e-14, line_search_fn="strong_wolfe"
    )
    last: _Evaluation | None = None

    def step(_: int, loss_of: torch.nn.Module, batch: Batch) -> Tensor:
        def closure() -> Tensor:
            nonlocal last
            # torch evaluates anew the point on which the last line search ended.
            if last and all(map(torch.equal, ordinary, last.point)):
                for parameter, gradient in zip(ordinary, last.gradients, strict=True):
                    parameter.grad = gradient
                return last.loss
            objective.zero_grad()
            try:
                loss = loss_of(*batch)
                loss.backward()
            except _NUMERICAL_FAILURES:
                if not last:
                    raise
                loss = torch.full_like(last.loss, math.inf)
            if last and not loss.isfinite():  # a step too far: make the line search turn back
                objective.zero_grad()
                return last.loss + 1e3
            last = _Evaluation([p.detach().clone() for p in ordinary], loss.detach(), [p.grad for p in ordinary])
            return last.loss

        return optimizer.step(closure)

    run = _Run("L-BFGS", objective, [optimizer], 0, checkpoint, checkpoint_every)
    return run.loop(step, steps, progress, tolerance)


def _parameters(objective: Objective) -> tuple[list[Tensor], list[Tensor]]:
    """The trainable parameters: ordinary ones, and natural variational ones."""
    natural = {id(p) for part in objective.modules() if isinstance(part, _NATURAL) for p in part.parameters()}
    trainable: list[Tensor] = [p for p in objective.parameters() if p.requires_grad]
    if not trainable:
        raise ValueError("the model has no parameter that requires a gradient")
    return [p for p in trainable if id(p) not in natural], [p for p in trainable if id(p) in natural]


class _Run:
    """What both loops share: seeding, DDP, checkpoints, progress, and the retreat from a NaN."""

    def __init__(
        self,
        name: str,
        objective: Objective,
        optimizers: list[Optimizer],
        seed: int,
        checkpoint: str | os.PathLike[str] | None,
        checkpoint_every: int,
    ) -> None:
        if checkpoint_every < 1:
            raise ValueError(f"checkpoint_every must be at least 1; got {checkpoint_every}")
        self.name = name
        self.objective = objective
        self.optimizers = optimizers
        self.seed = seed
        self.path = checkpoint
        self.every = checkpoint_every

    def loop(self, step: Step, steps: int, progress: bool | None, tolerance: float | None) -> list[float]:
        if steps < 1:
            raise ValueError(f"steps must be at least 1; got {steps}")
        device = self.objective.device
        self.objective.train()
        try:
            with restored_generators(device), torch.enable_grad():
                return self._loop(step, steps, progress, tolerance)
        finally:
            self.objective.eval()

    def _loop(self, step: Step, steps: int, progress: bool | None, tolerance: float | None) -> list[float]:
        objective = self.objective
        loss_of = self._wrapped()
        identity = {**objective.identity(self.seed), "optimiser": self.name}
        file = self.path and Checkpoint(self.path, objective, self.optimizers, identity, objective.distributed)
        losses = file.restore() if file else []
        # Reading a loss makes the host wait for an accelerator, so there they are read in groups.
        group = 1 if objective.device.type == "cpu" or tolerance is not None else 25
        pending: list[Tensor] = []
        safe = deepcopy(objective.state_dict())
        batches = objective.batches(self.seed, len(losses))
        hidden = None if progress is None else not progress
        with tqdm(desc=self.name, total=steps, initial=len(losses), disable=hidden) as bar:
            for index in range(len(losses), steps):
                if tolerance is not None and len(losses) > 5 and (losses[-6] - losses[-1]) * objective.rows < tolerance:
                    break
                batch = next(batches)
                seed_generators(hash((self.seed, index)), objective.device)
                is_due = (index + 1) % self.every == 0 or index + 1 == steps
                before = deepcopy(objective.state_dict()) if is_due or len(pending) + 1 == group else None
                try:
                    pending.append(step(index, loss_of, batch))
                    if before is None:
                        continue
                    values = self._checked(pending)
                    pending = []
                except _NUMERICAL_FAILURES as error:
                    objective.load_state_dict(safe)
                    raise FloatingPointError(
                        f"{self.name} failed by step {index}: {str(error).rstrip('.')}. The model is back at its "
                        "last sound parameters; try a smaller learning rate."
                    ) from error
                safe = before
                losses += values
                bar.set_postfix(loss=f"{values[-1]:.6g}", refresh=False)
                bar.update(len(values))
                if file and is_due:
                    file.save(losses)
        return losses

    def _checked(self, losses: list[Tensor]) -> list[float]:
        """The losses as numbers. A finite loss can have a gradient that is not, and that spoils the parameters."""
        is_spoilt = torch.stack([parameter.isnan().any() for parameter in self.objective.parameters()]).any()
        *values, spoilt = torch.stack([*losses, is_spoilt.to(losses[0])]).tolist()
        if spoilt or not all(map(math.isfinite, values)):
            raise NanError("the loss or its gradient is not finite")
        return values

    def _wrapped(self) -> torch.nn.Module:
        objective = self.objective
        if not isinstance(objective.model, ApproximateGP):
            return objective
        # q(u) is drawn on the first call. That must be seeded, and must come before DDP copies rank 0.
        batch = next(objective.batches(self.seed))
        seed_generators(self.seed, objective.device)
        with torch.no_grad():
            objective(*batch)
        return DistributedDataParallel(objective, broadcast_buffers=False) if objective.distributed else objective
