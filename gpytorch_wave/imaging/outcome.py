"""What the stages of an image found."""

import math
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ..results.doubts import Doubt
from .image import Image
from .job import Job
from .system import Physics
from .timing import Focus


@dataclass(frozen=True)
class Outcome:
    """Before any bands are drawn.

    Attributes:
        image: That from all sensors.
        region: The one that was asked for.
        confirmation: The log likelihood that held-out sensors gained by the image from the others.
        earlier: The physics of that image.
    """

    job: Job
    image: Image
    region: Tensor
    confirmation: float
    earlier: Physics
    focus: Focus | None
    doubts: list[Doubt]

    @property
    def is_real(self) -> bool:
        """Whether something stands out from the noise: in the spectrum, or in what the image predicts."""
        return self.job.spectrum.highest > 0 or self.confirmation > 10

    @cached_property
    def shown(self) -> Image:
        """The image if it is real, and else silence."""
        if self.is_real:
            return self.image
        silent = self.image.silent()
        silent.noise = math.sqrt(silent.misfit())
        return silent

    @property
    def lacks_response(self) -> bool:
        """Whether the traces look filtered, but were fitted as they are."""
        image = self.image
        return image.physics.response is None and self.job.spectrum.lacks_low_frequencies(image.view.dimensions)
