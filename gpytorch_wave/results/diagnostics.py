"""Warnings about parameters that the data leave open."""

import numpy as np

from ..scene.domain import Domain
from ..scene.request import MOST_SOURCES
from .doubts import Doubt

_LOOSE = 0.05  # a relative standard error beyond this is worth a warning
DIRECT_ONLY = "Later arrivals count as reverberation, so the field holds the direct sound alone."
LOOSE_DELAY = (
    "A pulse may have any waveform, so the delay only marks its middle: it is determined to about the pulse's "
    "duration, and u0 and v0 depend on that choice."
)
CROSSTALK = Doubt(
    "crosstalk",
    "All channels share a sound at the same instant, as by crosstalk in their wiring. It was taken out as background. "
    "A source that is equally far from every sensor would look the same.",
)


def source_label(index: int, kind: str) -> str:
    return f"source {index} ({kind})"


def faint_source(label: str) -> Doubt:
    return Doubt("faint_source", f"The signal of {label} does not stand out from the noise: its centre means nothing.")


def most_sources(count: int) -> list[Doubt]:
    sentence = f"The search for sources that overlap in the traces stops at {MOST_SOURCES}, so there may be more."
    return [Doubt("most_sources", sentence)] if count >= MOST_SOURCES else []


def center_on_bound(label: str, center: np.ndarray, domain: Domain) -> list[Doubt]:
    width = domain.region[1] - domain.region[0]
    touches = (np.abs(domain.region - center).min(0) < 1e-4 * np.minimum(width, domain.size)) & (width > 0)
    axes = ", ".join(axis for axis, touched in zip("xyz", touches, strict=True) if touched)
    return [Doubt("center_on_bound", f"The centre of {label} is on a bound of the region, in {axes}.")] if axes else []


def loose_speed(relative_error: float) -> list[Doubt]:
    sentence = f"The speed is poorly determined: its standard error is {relative_error:.0%}."
    return [Doubt("loose_speed", sentence)] if relative_error > _LOOSE else []


def loose_place(
    label: str, center: np.ndarray, covariance: np.ndarray, domain: Domain, radius: float, is_flat: bool
) -> list[Doubt]:
    """`covariance` is that of the log speed, the delay and the centre. A flat array has its own warning."""
    offset = center - domain.middle
    own = covariance[2:, 2:]
    distance = float(np.linalg.norm(offset))
    outward = offset / (distance or 1)
    range_error = np.sqrt(max(outward @ own @ outward, 0))
    if distance > domain.size / 2 and range_error > _LOOSE * distance:
        is_traded = np.abs(covariance[:2, 2:] @ outward) > 0.7 * range_error * np.sqrt(covariance.diagonal()[:2])
        names = [name for name, traded in zip(("speed", "delay"), is_traded, strict=True) if traded]
        trade = f" It trades off against the {' and the '.join(names)}." if names else ""
        state = "open, so use its direction" if range_error > distance / 3 else "weakly determined"
        return [Doubt("open_range", f"The range of {label} is {state}: {distance:.3g} ± {range_error:.2g}.{trade}")]
    if not is_flat and np.sqrt(np.trace(own)) > max(radius / 2, _LOOSE * domain.size):
        return [Doubt("loose_center", f"The centre of {label} is poorly determined; see its standard errors.")]
    return []


def late_recording(domain: Domain) -> list[Doubt]:
    if domain.delay is None or domain.end - domain.delay <= 20 * domain.duration:
        return []
    sentence = (
        f"The recording starts long after delay={domain.delay:g}. If its times do not count from the start of "
        "the wave, give that time as the delay, or have it estimated."
    )
    return [Doubt("late_recording", sentence)]
