"""The wave speed that the kernels of one medium share."""

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.priors import Prior

from .._checks import ArrayLike, as_float_tensor
from ..operators.hooks.random_module import add_sample_dimension
from ..operators.notices import SpeedTags
from ._parameters import Constrained, log_positive, register


class WaveSpeed(Module):
    """A learned wave speed c. Pass one instance as `speed=` to every kernel of a medium.

    Call `requires_grad_(False)` on it if the speed is known.

    Args:
        speed: The initial value. Its shape is the batch shape.
        speed_prior: A prior on c.
        speed_constraint: The default is positivity, on a log scale.
        dtype: The parameter's dtype. The default is torch's.
    """

    speed = Constrained("The speed c, of the batch shape.")

    def __init__(
        self,
        speed: ArrayLike = 1.0,
        *,
        speed_prior: Prior | None = None,
        speed_constraint: Interval | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        value = as_float_tensor(speed, "speed")
        like = value.to(dtype or torch.get_default_dtype())
        register(self, "speed", value, value.shape, like, speed_constraint or log_positive(), speed_prior)
        self._from_number = False

    def local_load_samples(self, samples_dict: dict[str, torch.Tensor], memo: set, prefix: str) -> None:
        add_sample_dimension(self, samples_dict, memo)
        super().local_load_samples(samples_dict, memo, prefix)

    def _is_copy_of(self, other: "WaveSpeed") -> bool:
        """Whether this is a kernel's own speed, and nothing is lost if `other` takes its place."""
        mine = self.state_dict()
        theirs = other.state_dict()
        return (
            self._from_number
            and self.raw_speed.requires_grad == other.raw_speed.requires_grad
            and all(name in theirs and torch.equal(value, theirs[name]) for name, value in mine.items())
        )


def speed_tags(module: torch.nn.Module) -> SpeedTags:
    """The learned speeds anywhere inside `module`."""
    return frozenset(
        (id(part), part._from_number)
        for part in module.modules()
        if isinstance(part, WaveSpeed) and part.raw_speed.requires_grad
    )
