"""Warnings about parameters that the data leave open."""

import numpy as np

from ..scene.domain import Domain
from ..scene.hypothesis import DELAY, SPEED, Hypothesis, center_places
from ..scene.recording import Recording
from ..scene.residuals import redundancy
from .doubts import Doubt, speed_on_bound

_LOOSE = 0.05  # a relative standard error beyond this is worth a warning


def source_label(hypothesis: Hypothesis, index: int) -> str:
    return f"source {index} ({hypothesis.components[index].kind})"


def on_bounds(hypothesis: Hypothesis, domain: Domain) -> list[Doubt]:
    messages = speed_on_bound(hypothesis.speed, domain.speeds)
    width = domain.region[1] - domain.region[0]
    for index, part in enumerate(hypothesis.components):
        touches = (np.abs(domain.region - part.center).min(0) < 1e-4 * np.minimum(width, domain.size)) & (width > 0)
        if touches.any():
            axes = ", ".join(axis for axis, touched in zip("xyz", touches, strict=True) if touched)
            sentence = f"The centre of {source_label(hypothesis, index)} is on a bound of the region, in {axes}."
            messages.append(Doubt("center_on_bound", sentence))
        if part.radius < hypothesis.speed * domain.step:
            sentence = f"The pulse of {source_label(hypothesis, index)} lasts under two samples: it is unresolved."
            messages.append(Doubt("unresolved", sentence))
    return messages


def signs_of_misuse(recording: Recording, hypothesis: Hypothesis, domain: Domain) -> list[Doubt]:
    """Common mistakes that a fit would otherwise explain away. `recording` is in canonical order."""
    messages = []
    if domain.delay is not None and domain.end - domain.delay > 20 * domain.duration:
        sentence = (
            f"The recording starts long after delay={domain.delay:g}. If its times do not count from the start of "
            "the wave, give that time as the delay, or have it estimated."
        )
        messages.append(Doubt("late_recording", sentence))
    is_endless = any(part.radius > 1.5 * hypothesis.speed * domain.duration for part in hypothesis.components)
    if recording.has_traces:
        residual = recording.residual(hypothesis)
        steady = recording.sensor_sums(residual).square() / recording.table.sensor_index.bincount()
        is_endless |= bool(steady.sum() > 0.3 * residual.square().sum()) and redundancy(recording, hypothesis) > 1
    if is_endless:
        sentence = (
            "The traces seem to have offsets: a steady level is left over, or a source outlasts the recording. "
            "Remove them with without_offsets() or --remove-offsets."
        )
        messages.append(Doubt("offsets", sentence))
    return messages


def loosely_fixed(hypothesis: Hypothesis, domain: Domain, covariance: np.ndarray, is_flat: bool) -> list[Doubt]:
    """`covariance` is that of `Hypothesis.geometric`. A flat array has had its own warning on direction."""
    messages, speed_error = [], np.sqrt(covariance[SPEED, SPEED])
    if speed_error > _LOOSE:
        sentence = f"The speed is poorly determined: its standard error is {speed_error:.0%}."
        messages.append(Doubt("loose_speed", sentence))
    for index, part in enumerate(hypothesis.components):
        own, label = center_places(index), source_label(hypothesis, index)
        offset = part.center - domain.middle
        distance = float(np.linalg.norm(offset))
        outward = offset / (distance or 1)
        range_error = np.sqrt(max(outward @ covariance[own, own] @ outward, 0))
        if distance > domain.size / 2 and range_error > _LOOSE * distance:
            rivals = [
                name
                for name, place in (("speed", SPEED), ("delay", DELAY))
                if abs(outward @ covariance[own, place]) > 0.7 * range_error * np.sqrt(covariance[place, place])
            ]
            trade = f" It trades off against the {' and the '.join(rivals)}." if rivals else ""
            sentence = f"The range of {label} is weakly determined: {distance:.3g} ± {range_error:.2g}.{trade}"
            messages.append(Doubt("open_range", sentence))
        elif not is_flat and np.sqrt(np.trace(covariance[own, own])) > max(part.radius / 2, _LOOSE * domain.size):
            sentence = f"The centre of {label} is poorly determined; see its standard errors."
            messages.append(Doubt("loose_center", sentence))
    if domain.delay is None and not any(part.marks_start for part in hypothesis.components):
        sentence = (
            "A pulse may have any waveform, so the delay only marks its middle: it is determined to about "
            "the pulse's duration, and u0 and v0 depend on that choice."
        )
        messages.append(Doubt("loose_delay", sentence))
    return messages
