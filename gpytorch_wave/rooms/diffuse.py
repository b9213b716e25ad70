"""The diffuse part of a field, on a circular time grid. With e(t) = w(t) / D(t) at the sensors,

    Cov E(ω) = S(ω) Γ(ω) + N(ω) I,    Γ_ij = sinc(ω |x_i − x_j|)

D is the envelope, S the spectrum of the diffuse field, and N that of all that no two places share. Unheard samples
are unknowns, so the wrap of the transform does no harm.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.chunking import slices
from ..operators.conjugate_gradients import conjugate_gradients
from ..scene.traces import smoothed

_RATIOS = (-6.0, 2.0, 25)  # the values of N / S that are tried, as for `logspace`
_BANDS = 40
_FEWEST_VALUES = 96
_QUIETEST = 1e-5  # of the largest power


def distances(a: Tensor, b: Tensor) -> Tensor:
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def coherence(a: Tensor, b: Tensor, frequencies: Tensor) -> Tensor:
    """Γ between two sets of places, (F, len(a), len(b)), for frequencies in cycles a sample."""
    phase = (2 * math.pi * frequencies[:, None, None] * distances(a, b).to(frequencies)).clamp_min(1e-10)
    return phase.sin() / phase


def frequencies(size: int, like: Tensor) -> Tensor:
    return torch.fft.rfftfreq(size, dtype=like.dtype, device=like.device)


@dataclass(frozen=True)
class Modes:
    """The eigenvalues (F, q) and eigenvectors (F, q, q) of Γ, in which every choice of S and N is diagonal."""

    values: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, sensors: Tensor, cycles: Tensor) -> "Modes":
        values = sensors.new_empty(len(cycles), len(sensors), dtype=torch.float32)
        vectors = values.new_empty(*values.shape, len(sensors))
        for part in slices(len(cycles), 1 + 2**21 // len(sensors) ** 2):
            values[part], vectors[part] = torch.linalg.eigh(coherence(sensors, sensors, cycles[part]))
        return cls(values.clamp_min(0), vectors)

    def analyse(self, spectra: Tensor) -> Tensor:
        """From (..., q, F) to the real and imaginary parts of each mode, (F, ... × 2, q)."""
        return torch.view_as_real(spectra).movedim((-2, -3), (0, -1)).flatten(1, -2).contiguous() @ self.vectors

    def power(self, traces: Tensor) -> Tensor:
        """That of each mode, (F, q)."""
        return self.analyse(torch.fft.rfft(traces, norm="ortho")).square().sum(1)

    def filtered(self, traces: Tensor, gains: Tensor) -> Tensor:
        """The traces (..., q, size) with each mode multiplied by its gain, (F, q)."""
        parts = (self.analyse(torch.fft.rfft(traces)) * gains[:, None]) @ self.vectors.mT
        parts = parts.view(len(parts), *traces.shape[:-2], 2, -1).movedim((0, -1), (-2, -3))
        return torch.fft.irfft(torch.view_as_complex(parts.contiguous()))


class LeaveOneOut(NamedTuple):
    """For each sensor: its trace over the predicted one, that factor's standard error, and the squared error over
    its expectation. `traces` are the predictions, (q, size).
    """

    factors: Tensor
    errors: Tensor
    surprises: Tensor
    traces: Tensor


@dataclass(frozen=True)
class Diffuse:
    """D (size,), S (F,) and N (F,), at the sensors whose `modes` these are and which `heard` these samples."""

    modes: Modes
    heard: Tensor
    envelope: Tensor
    coherent: Tensor
    incoherent: Tensor

    @classmethod
    def of(cls, modes: Modes, values: Tensor, heard: Tensor, width: float | None = None) -> "Diffuse":
        """Learn from traces (q, size), with an envelope that is smooth over `width` samples, or else level."""
        envelope = learn_envelope(values.square(), heard, width or 1.0)
        if width is None:
            envelope = envelope[heard.any(0)].square().mean().sqrt().expand_as(envelope)
        level = values * heard / envelope
        # The cut ends of the traces pass for sound that no two places share, until the gaps are filled.
        for _ in range(3):
            found = cls.given(modes, heard, envelope, level)
            level = found.filled(level, 12)
        return found

    @classmethod
    def given(cls, modes: Modes, heard: Tensor, envelope: Tensor, level: Tensor) -> "Diffuse":
        """With the spectra of e, whose gaps have been filled."""
        power = modes.power(level)
        coherent, incoherent, _ = learn_spectra(modes, power / (level.square().mean() + 1e-30))
        return cls(modes, heard, envelope, coherent, incoherent)

    @property
    def variances(self) -> Tensor:
        """Those of the modes."""
        return self.coherent[:, None] * self.modes.values + self.incoherent[:, None]

    def pull(self, level: Tensor) -> Tensor:
        """e times its precision."""
        return self.modes.filtered(level, self.variances.reciprocal())

    def filled(self, level: Tensor, steps: int) -> Tensor:
        """e, with the unheard samples brought nearer to their conditional mean."""
        gaps = 1 - self.heard
        variances = self.variances

        def precondition(values: Tensor) -> Tensor:
            return self.modes.filtered(values, variances) * gaps

        return level + conjugate_gradients(lambda x: self.pull(x) * gaps, -self.pull(level) * gaps, precondition, steps)

    def leave_one_out(self, values: Tensor) -> "LeaveOneOut":
        """Each trace set against what all the others say of it."""
        level = self.filled(values * self.heard / self.envelope, 20)
        modes = self.modes
        precisions = (modes.vectors.square() @ self.variances.reciprocal()[..., None])[..., 0].T
        spectra, duals = (torch.fft.rfft(one, norm="ortho") for one in (level, self.pull(level)))
        expected = spectra - duals / precisions
        # A sensor that is wrong has a large error, which must not weigh the bands.
        weights = 1 / (self.coherent + self.incoherent)
        power = expected.abs().square() @ weights + 1e-30
        factors = (spectra * expected.conj()).real @ weights / power
        scatter = ((spectra - factors[:, None] * expected) * expected).abs().square() @ weights.square()
        surprises = (spectra - expected).abs().square().sum(1) / precisions.reciprocal().sum(1)
        traces = torch.fft.irfft(expected, norm="ortho") * self.envelope
        return LeaveOneOut(factors, (scatter / self.heard.mean()).sqrt() / power, surprises, traces)

    def strengths(self, values: Tensor) -> Tensor:
        """The traces that give the conditional mean anywhere, under a level envelope, when filtered by Γ and summed."""
        level = self.filled(values * self.heard / self.envelope, 40)
        return self.modes.filtered(level * self.envelope, self.coherent[:, None] / self.variances)


def interpolate(strengths: Tensor, sensors: Tensor, places: Tensor) -> Tensor:
    """The conditional mean at the places, (..., p, size), from `Diffuse.strengths`."""
    spectra = torch.fft.rfft(strengths)
    cycles = frequencies(strengths.shape[-1], strengths)
    parts = torch.view_as_real(spectra).movedim((-2, -3), (0, 1)).flatten(2)
    chunks = places.split(1 + 2**21 // (len(cycles) * len(sensors)))
    parts = torch.cat([coherence(chunk, sensors, cycles) @ parts for chunk in chunks], 1)
    parts = parts.view(*parts.shape[:2], *strengths.shape[:-2], 2).movedim((0, 1), (-2, -3))
    return torch.fft.irfft(torch.view_as_complex(parts.contiguous()))


def is_coherent(sensors: Tensor, frequencies: Tensor, amplitudes: Tensor) -> Tensor:
    """Whether each line's complex `amplitudes` (q, L) are likelier for a diffuse field than for unrelated sensors.

    `sensors` (q, 3) are in units of the distance that sound travels in a unit of time.
    """
    values, vectors = torch.linalg.eigh(coherence(sensors, sensors, frequencies))
    power = (vectors.mT.to(amplitudes) @ amplitudes.T[..., None]).abs().square()
    variances = values.clamp_min(0)[..., None] + torch.logspace(*_RATIOS).to(values)
    scores = -len(sensors) * (power / variances).mean(1).log() - variances.log().sum(1)
    # The mean over the ratios is the evidence for a field. The last ratio is as good as no field.
    return scores.logsumexp(1) - math.log(scores.shape[1]) > scores[:, -1] + 1


def learn_envelope(power: Tensor, heard: Tensor, width: float) -> Tensor:
    """D from the power (q, size) of the samples that were heard."""
    sums, counts = smoothed(torch.stack([(power * heard).sum(0), heard.sum(0)]).double(), width)
    times = heard.any(0).nonzero()[:, 0]
    local = (sums[times] / counts[times]).clamp_min(0)
    logs = (local + _QUIETEST * local.max() + 1e-12).log() / 2
    size = heard.shape[1]
    # Across the unheard times the envelope returns to its first value, since the grid is circular.
    knots = torch.cat([times, times[:1] + size]).double()
    logs = torch.cat([logs, logs[:1]])
    return piecewise_linear(knots, logs, torch.arange(size).to(knots)).exp().float()


def learn_spectra(modes: Modes, power: Tensor) -> tuple[Tensor, Tensor, float]:
    """S, N and the log likelihood, from each mode's `power` (F, q). Both are interpolated between bands."""
    count, sensors = power.shape
    edges = power.new_tensor(_band_edges(count, sensors))
    bins = torch.arange(count).to(power)
    band = torch.searchsorted(edges, bins, right=True) - 1
    sizes = edges.diff()[:, None]
    ratios = torch.logspace(*_RATIOS).to(power)
    power = power + 1e-7 * power.mean() + 1e-12

    def band_means(columns: list[Tensor]) -> Tensor:
        values = torch.stack([column.mean(1) for column in columns], 1)
        return values.new_zeros(len(sizes), len(ratios)).index_add_(0, band, values) / sizes

    scales = band_means([power / (modes.values + ratio) for ratio in ratios])
    scores = -(scales.log() + band_means([(modes.values + ratio).log() for ratio in ratios]) + 1) * (sensors * sizes)
    # Far apart, sensors cannot tell S from N. The mean is taken over the ratios that they allow.
    shares = (scores / 2).softmax(1)
    middles = (edges[1:] + edges[:-1] - 1) / 2
    logs = shares @ ratios.log(), (shares * (scales * (1 + ratios)).log()).sum(1)
    ratio, total = (piecewise_linear(middles, one, bins).exp() for one in logs)
    return total / (1 + ratio), total * ratio / (1 + ratio), float(scores.double().logsumexp(1).sum())


def piecewise_linear(knots: Tensor, values: Tensor, places: Tensor) -> Tensor:
    """Linear between the knots, and level beyond them."""
    if len(knots) == 1:
        return values.expand_as(places)
    right = torch.searchsorted(knots, places.contiguous()).clamp(1, len(knots) - 1)
    share = ((places - knots[right - 1]) / (knots[right] - knots[right - 1])).clamp(0, 1)
    return torch.lerp(values[right - 1], values[right], share.to(values))


def _band_edges(count: int, sensors: int) -> list[int]:
    """Bands that widen with frequency up to a limit, each with enough values for two estimates."""
    edges = [0]
    fewest = math.ceil(_FEWEST_VALUES / sensors)
    while edges[-1] < count:
        edges.append(edges[-1] + max(fewest, min(edges[-1] // 3, count // _BANDS)))
    return [*edges[: max(len(edges) - 2, 1)], count]
