"""Warnings for compositions that would otherwise go wrong, or slow, in silence."""

import warnings

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator, RootLinearOperator, SumLinearOperator
from torch import Tensor

SpeedTags = frozenset[tuple[int, bool]]
"""For each learned speed behind a covariance: its identity, and whether it was given as a plain number."""

# Smaller matrices are solved exactly, and at once, by GPyTorch's default Cholesky path.
SMALL = 800
LARGE = 2500  # rows; an n×n matrix beyond this is worth a warning, whoever asks for it

REMEDY = (
    "Return gpytorch_wave.models.WaveNormal from the model's forward, in the place of MultivariateNormal, "
    "or derive the model from gpytorch_wave.models.ExactWaveGP."
)


class SlowPathWarning(UserWarning):
    """An O(n) kernel goes through a dense matrix or an iterative solver, or a matrix-free one turns dense."""


class SeparateSpeedsWarning(UserWarning):
    """The kernels of one model each learn a wave speed of their own."""


def warn_slow_path(rows: int, cause: str) -> None:
    if rows > SMALL:
        warnings.warn(f"A wave kernel has left its fast path: {cause}", SlowPathWarning, stacklevel=3)


def check_speeds(tags: SpeedTags) -> SpeedTags:
    """Warn if `tags` holds several speeds and the user did not create them all on purpose."""
    if len(tags) > 1 and any(implicit for _, implicit in tags):
        warnings.warn(
            "These wave kernels learn separate speeds, but one medium has one speed. "
            "Create one kernels.WaveSpeed and pass it as speed= to each of them.",
            SeparateSpeedsWarning,
            stacklevel=3,
        )
    return tags


def joined_speeds(first: object, second: object) -> SpeedTags:
    """The checked speeds behind the sum of two covariances."""
    none: SpeedTags = frozenset()
    return check_speeds(getattr(first, "speeds", none) | getattr(second, "speeds", none))


def add_exactly(first: LinearOperator, second: Tensor | LinearOperator) -> LinearOperator:
    """`first + second`. Given a root, linear_operator would invert `first`, and wave covariances are singular."""
    if isinstance(second, RootLinearOperator):
        return SumLinearOperator(first, second)
    return LinearOperator.__add__(first, second)


class WaveMatrix(DenseLinearOperator):
    """A dense covariance that remembers its speeds, since GPyTorch's sums give kernels no other hook."""

    speeds: SpeedTags = frozenset()

    def tagged(self, speeds: SpeedTags) -> "WaveMatrix":
        self.speeds = speeds
        return self

    def _mul_constant(self, other: float | Tensor) -> LinearOperator:
        factor = other[..., None, None] if torch.is_tensor(other) else other
        return WaveMatrix(self.tensor * factor).tagged(self.speeds)

    def __add__(self, other: Tensor | LinearOperator) -> LinearOperator:
        speeds = joined_speeds(self, other)
        if isinstance(other, DenseLinearOperator):
            return WaveMatrix(self.tensor + other.tensor).tagged(speeds)
        return add_exactly(self, other)
