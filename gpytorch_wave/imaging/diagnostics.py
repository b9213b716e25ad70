"""What the user should know before trusting an image."""

import torch
from torch import Tensor

from ..results.doubts import Doubt
from .image import Image
from .start import plane_normal

_KURTOSIS = 5.0  # a normal variable has 3, and one of Laplace's 6

BAND_PASSED = Doubt(
    "band_passed",
    "The traces lack their low frequencies, as if a probe had filtered them, so the image shows edges and not "
    "levels, and its bands do not hold. Give the probe's response=(lags, taps), or response='auto'.",
)
INITIAL_VELOCITY = Doubt(
    "initial_velocity",
    "An initial position alone does not explain the data, so the image has an initial velocity too. "
    "A wrong speed or delay has this effect. So has a probe that filters the pulse, for which there is "
    "response='auto', and a wave that spreads in a plane, for which there is dimensions=2.",
)
COARSE = Doubt("coarse_lattice", "The lattice is as fine as its size allows, but the data hold finer detail.")
CORRELATED = Doubt(
    "correlated_residuals",
    "The residuals are correlated in time: the noise is coloured, or the data hold waves that the image does not "
    "explain. The bands are widened, but hold only if the model suits. Check the speed, the delay, the region and "
    "the dimensions. If a probe filters the traces, give its response=(lags, taps), or response='auto'.",
)
UNCONFIRMED = Doubt(
    "unconfirmed",
    "An image from four fifths of the sensors does not predict the others at all, so it may be made of artefacts. "
    "Check the speed, the delay and the region, or add sensors.",
)
GUESSED_RESPONSE = Doubt(
    "estimated_response",
    "The response was estimated with the image, and the bands do not allow for its error. Edges are in place, "
    "but the levels inside wide parts are uncertain, and the image's scale is arbitrary.",
)


OPEN_RESPONSE = Doubt(
    "open_response",
    "No sensors face each other, so the traces cannot tell the response's phase from a shift of the image. It was "
    "taken as zero, and at most the band was estimated: edges may be a quarter of a period off, and the image's levels "
    "and scale are arbitrary.",
)
NEGATED = Doubt(
    "inverted",
    "The traces are those of an object that is negative throughout, so all sensors seem to have inverted polarity. "
    "The image allows for that.",
)
OUT_OF_ORDER = Doubt(
    "out_of_order",
    "The traces and the positions seem not to match: the traces that are most alike are not given as neighbours, and "
    "no image explains them. Check their order. k-Wave, for one, lists a mask's sensors column by column.",
)
UNCONVERGED = Doubt(
    "unconverged", "The solver stopped short, as the noise is very low: the faintest detail is missing."
)
NOT_GAUSSIAN = Doubt(
    "not_gaussian",
    "The image's detail lies in a few places, such as edges or vessels, where a Gaussian prior spreads it evenly. So "
    "the bands are too narrow at those places, and too wide elsewhere.",
)
CHANGED = Doubt(
    "changed",
    "These traces are much louder or noisier than those that the prior and the bands were learned from, so the bands "
    "do not hold. Fit them on their own.",
)


def about_spikes(count: int) -> list[Doubt]:
    return [Doubt("spikes", f"{count} lone spike(s) were replaced by the median of their neighbours.")] if count else []


def correlation(learner: Image, held_out: bool = False) -> float:
    """That of successive residuals."""
    rows = learner.rows
    residual = (learner.residual * learner.per_row(~learner.used if held_out else None))[:, 0]
    lagged = (residual[1:] * residual[:-1] * (rows.sensor.diff() == 0)).sum()
    return float(lagged / residual.square().sum().clamp_min(1e-30))


def is_peaked(learner: Image) -> bool:
    """Whether the differences between neighbouring nodes have longer tails than a Gaussian prior would draw."""
    image = learner.image[0, ..., 0].double()
    steps = torch.cat([image.diff(dim=axis).flatten() for axis in range(image.dim())])
    return bool(steps.pow(4).mean() > _KURTOSIS * steps.square().mean().square())


def redundancy(learner: Image) -> float:
    """The number of correlated residuals per independent one, at the frequencies that the image explains."""

    def power(values: Tensor) -> Tensor:
        return torch.fft.rfft(learner.rows.filled(values[:, 0])).abs().square().mean(0)

    residual, weights = power(learner.residual), power(learner.fitted).sqrt()
    return max(float(residual @ weights / (residual.mean() * weights.sum()).clamp_min(1e-300)), 1.0)


def about_region(learner: Image, region: Tensor) -> list[Doubt]:
    """`region` is the one that was asked for. The lattice may reach beyond it."""
    lattice = learner.view.lattice
    sensors = learner.rows.sensors
    warnings = []
    image = lattice.pooled(learner.image, 1.0).abs().amax(0)[..., 0]
    image = image[lattice.slices_within(region)]
    faces = ", ".join(
        f"{'xyz'[axis]} = {float(region[side, axis]):.4g}"
        for place, axis in enumerate(lattice.wide)
        for side in (0, 1)
        if image.shape[place] > 2 and image.select(place, -side).max() >= 0.25 * image.max()
    )
    if faces:
        sentence = f"The image is strong at the region's edge ({faces}): the region may cut the source off."
        warnings.append(Doubt("cut_off", sentence))
    if (normal := plane_normal(sensors, learner.view.dimensions)) is not None:
        sides = (torch.cartesian_prod(*region.T) - sensors[0]) @ normal
        if min(sides.max(), -sides.min()) > lattice.spacing:
            sentence = "The sensors' plane cuts the region, so each side also shows the other's mirror image."
            warnings.append(Doubt("flat_array", sentence))
    return warnings
