"""What a located source emitted: the Wiener estimate from all sensors, and its error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn import functional

from ..scene.sensors.response import Taps, deconvolved, inverse_filter
from .spectra import Levels, Spectra

AUDIBLE = 0.01
"""The share of its peak power above which a source counts as sounding."""

_SETTLING = 64  # samples that keep the two ends of a circular transform apart
_LOCAL = 96  # samples over which the level of the error is measured


@dataclass(frozen=True)
class Emission:
    """A signal, on the traces' time step. By each path k, sensor i hears `gains[i, k]` times sample m at its own
    sample m − `leads[i, k]`. The first path is the direct one.

    Attributes:
        first: How many samples after the picks' common time the first one leaves the source.
        spectra: The variance of the signal and that of its error in each band, (2, bands).
        levels: The spectra of the model.
        window: The samples of the traces that hear it. The sensors' own samples count from its start.
    """

    mean: Tensor
    stddev: Tensor
    first: float
    leads: np.ndarray
    gains: np.ndarray
    spectra: Tensor
    levels: Levels
    window: slice = field(default_factory=lambda: slice(0, None))

    @classmethod
    def within(cls, window: slice, traces: Tensor, times: np.ndarray, gains: np.ndarray) -> "Emission":
        """`of` for a source that is heard only in a `window` of the traces."""
        emission = cls.of(traces[:, window], times, gains)
        return replace(emission, first=emission.first + window.start, window=window)

    @classmethod
    def of(cls, traces: Tensor, times: np.ndarray, gains: np.ndarray) -> "Emission":
        """From each sensor's time and signed gain."""
        spectra = Spectra.of(traces, times, 0)
        levels = Levels.fit(spectra, spectra.omega.new_tensor(gains), fixed_gains=True)
        latest = math.ceil(np.ptp(times))
        leads = latest - (times - times.min())
        length = traces.shape[1] + latest
        precision = levels.precision
        error = levels.source / (1 + levels.source * precision)
        missed = levels.doubt * (1 - error * precision).square()  # what the filters stop, if S is larger than it seems
        responses = error * levels.weights
        variances = torch.cat([levels.source + missed, error + missed], 1).T / len(error)
        # Near the ends only some of the sensors were recording. Those stand in for the rest.
        in_band = (error * precision * levels.noise).mean(0).clamp_min(1e-300)
        aligned, heard = _aligned(traces, leads, length)
        stack, weight = levels.gains.new_zeros(2, length)
        for trace, span, gain, noise in zip(aligned, heard, levels.gains, in_band, strict=True):
            stack[span] += trace[span] * (gain / noise)
            weight[span] += gain.square() / noise
        rough_variance = variances[0].sum() / (1 + variances[0].sum() * weight)
        for trace, span, gain in zip(aligned, heard, levels.gains, strict=True):
            for gap in (slice(span.start), slice(span.stop, None)):
                trace[gap] = gain * stack[gap] * rough_variance[gap]

        mean = sum((_filtered(*pair) for pair in zip(aligned, responses.T, strict=True)), 0 * stack)
        passed = torch.zeros_like(mean)  # the noise that the filters let through, judged by the residuals
        for trace, gain, response in zip(aligned, levels.gains, responses.T, strict=True):
            passed += _filtered(trace - gain * mean, response).square()
        noise = (error.square() * precision).mean()
        variance = noise * _relative(passed) + (error.mean() - noise) * _relative(mean.square())
        variance = variance.clamp_min(0) + missed.mean() + (rough_variance - rough_variance.min())
        return cls(
            mean, variance.sqrt(), -latest - float(times.min()), leads[:, None], gains[:, None], variances, levels
        )

    def at_sensors(self, length: int) -> Iterator[Tensor]:
        """The first `length` samples that each sensor hears of it."""
        size = next_fast_len(len(self.mean) + _SETTLING, real=True)
        spectrum = torch.fft.rfft(self.mean, size)
        omega = 2 * math.pi * torch.fft.rfftfreq(size, dtype=torch.float64, device=spectrum.device)
        for sensor in range(len(self.leads)):
            yield torch.fft.irfft(spectrum * self.transfer(omega, sensor), size)[:length]

    def typically_heard(self, length: int) -> Tensor:
        """The same for a sensor of the mean lead and gain, to the nearest sample."""
        first = round(self.leads[:, 0].mean())
        return self.mean[first : first + length] * float(np.sqrt(np.square(self.gains[:, 0]).mean()))

    def transfer(self, omega: Tensor, sensors: int | slice = slice(None)) -> Tensor:
        """From the signal to these sensors, at angular frequencies in radians a sample: (..., q), or (...) for one."""
        leads = omega.new_tensor(self.leads[sensors])
        gains = omega.new_tensor(self.gains[sensors])
        omega = omega[..., None] if isinstance(sensors, slice) else omega
        total = omega.new_zeros((), dtype=torch.complex128)
        for lead, gain in zip(leads.unbind(-1), gains.unbind(-1), strict=True):
            phases = omega * lead
            total = total + torch.complex(gain * phases.cos(), gain * phases.sin())
        return total

    def extended(self, before: int, after: int = 0) -> "Emission":
        """With more samples at its ends, of which nothing is known."""
        prior = float(self.spectra[0].sum().sqrt())
        mean = functional.pad(self.mean, (before, after))
        stddev = functional.pad(self.stddev, (before, after), value=prior)
        return replace(self, mean=mean, stddev=stddev, first=self.first - before, leads=self.leads + before)

    def before_response(self, response: Taps, step: float) -> "Emission":
        """What was emitted, if this is how sensors with that response record it. Samples are `step` apart."""
        lags = np.array(response[0]) / step
        wider = self.extended(max(math.ceil(lags.max()), 0), max(math.ceil(-lags.min()), 0))
        bands = self.spectra.shape[1]
        frequencies = (torch.arange(bands).to(self.mean) + 0.5) / (2 * bands * step)
        spectra = self.spectra * inverse_filter(response, frequencies).abs().square()
        # A sample is as uncertain as the recorded ones that hold most of it.
        stddev = wider.stddev.roll(-round(lags[np.abs(response[1]).argmax()]))
        ratio = (spectra[1].sum() / self.spectra[1].sum().clamp_min(1e-300)).sqrt()
        return replace(wider, mean=deconvolved(wider.mean, response, step), stddev=stddev * ratio, spectra=spectra)

    def add_to(self, traces: Tensor, factor: float) -> None:
        traces = traces[:, self.window]
        for trace, heard in zip(traces, self.at_sensors(traces.shape[1]), strict=True):
            trace += factor * heard

    def drawn_error(self, rng: np.random.Generator) -> "Emission":
        """With a draw of its error in the place of the signal."""
        white = self.mean.new_tensor(rng.standard_normal(len(self.mean)))
        return replace(self, mean=_filtered(white, (self.spectra[1] * self.spectra.shape[1]).sqrt()))

    def sounding(self) -> tuple[int, int]:
        """The first and the last of its samples about which it stands out from its error and its own faint tails."""
        power = functional.avg_pool1d(self.mean.square()[None], _LOCAL // 4, 1, _LOCAL // 8)[0, :-1]
        loud = (power >= (2 * self.spectra[1].sum()).clamp(AUDIBLE * power.max(), power.max() / 4)).nonzero()
        return int(loud[0]), int(loud[-1])

    def likeness(self, other: "Emission") -> float:
        """The largest correlation of the two signals at any lag. An echo has a large one with its source."""
        size = next_fast_len(len(self.mean) + len(other.mean), real=True)
        crossed = torch.fft.irfft(torch.fft.rfft(self.mean, size) * torch.fft.rfft(other.mean, size).conj(), size)
        return float(crossed.abs().max() / (self.mean.norm() * other.mean.norm()).clamp_min(1e-300))

    @property
    def power(self) -> float:
        """The mean square of what the sensors hear of it, summed over them."""
        return float(self.mean.square().mean()) * float(np.square(self.gains).sum())


def _aligned(traces: Tensor, leads: np.ndarray, length: int) -> tuple[Tensor, list[slice]]:
    """The traces on the source's clock, (q, length), and the span that each was recording for."""
    size = next_fast_len(length + _SETTLING, real=True)
    aligned = traces.new_empty(len(traces), length)
    for trace, lead, out in zip(traces, leads.tolist(), aligned, strict=True):
        out.copy_(torch.fft.irfft(torch.fft.rfft(trace.double(), size) * _delay(lead, size, trace), size)[:length])
    return aligned, [slice(math.ceil(lead), math.floor(lead) + traces.shape[1]) for lead in leads]


def _filtered(trace: Tensor, response: Tensor) -> Tensor:
    """`response` is the gain in each band."""
    size = next_fast_len(len(trace) + _SETTLING, real=True)
    spectrum = torch.fft.rfft(trace.double(), size)
    gains = functional.interpolate(response[None, None], len(spectrum))[0, 0]
    return torch.fft.irfft(spectrum * gains, size)[: len(trace)]


def _delay(samples: float, size: int, like: Tensor) -> Tensor:
    phases = torch.fft.rfftfreq(size, dtype=torch.float64, device=like.device) * (-2 * math.pi * samples)
    return torch.complex(phases.cos(), phases.sin())


def _relative(power: Tensor) -> Tensor:
    """The local mean over the mean of all."""
    blocks = functional.adaptive_avg_pool1d(power[None, None], 1 + 3 * len(power) // _LOCAL)
    blocks = functional.avg_pool1d(blocks, 5, 1, 2, count_include_pad=False)
    return functional.interpolate(blocks, len(power), mode="linear")[0, 0] / power.mean().clamp_min(1e-300)
