"""The covariance of a diffuse field at q sensors on one grid of T times: block Toeplitz, under an envelope."""

from collections.abc import Callable

import torch
from linear_operator.operators import AddedDiagLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from ..notices import SpeedTags, add_exactly, joined_speeds


def _filtered(rhs: Tensor, matrices: Tensor, count: int, size: int) -> Tensor:
    """Rows (..., q T, k) times a real matrix (F, q, q) at each frequency of a transform of length `size`."""
    spectra = torch.fft.rfft(rhs.unflatten(-2, (-1, count)), size, dim=-2).transpose(-3, -2)
    spectra = torch.complex(matrices @ spectra.real, matrices @ spectra.imag).transpose(-3, -2)
    return torch.fft.irfft(spectra, size, dim=-2)[..., :count, :].flatten(-3, -2)


class DiffuseGridOperator(LinearOperator):
    """envelope(s) envelope(t) lags[abs(s − t), i, j], for rows that go sensor by sensor.

    A product costs O(q² T + q T log T), and with noise it is preconditioned one frequency at a time.
    """

    def __init__(self, lags: Tensor, envelope: Tensor, *, speeds: SpeedTags) -> None:
        super().__init__(lags, envelope, speeds=speeds)
        self.lags = lags
        self.envelope = envelope
        self.speeds = speeds

    def _size(self) -> torch.Size:
        return torch.Size([self.lags.shape[0] * self.lags.shape[1]] * 2)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        count = len(self.lags)
        scale = self.envelope.repeat(self.lags.shape[1]).unsqueeze(-1)
        spectra = torch.fft.rfft(torch.cat([self.lags, 0 * self.lags[:1], self.lags[1:].flip(0)]), dim=0).real
        return scale * _filtered(scale * rhs, spectra.contiguous(), count, 2 * count)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        count = len(self.lags)
        first = row_index % count
        second = col_index % count
        blocks = self.lags[(first - second).abs(), row_index // count, col_index // count]
        return blocks * self.envelope[first] * self.envelope[second]

    def _diagonal(self) -> Tensor:
        return (self.lags[0].diagonal()[:, None] * self.envelope.square()).flatten()

    def to_dense(self) -> Tensor:
        index = torch.arange(self.shape[-1], device=self.device)
        return self._get_indices(index[:, None], index)

    def _expand_batch(self, batch_shape: torch.Size | list[int]) -> LinearOperator:
        return self.repeat(*batch_shape, 1, 1) if len(batch_shape) else self

    def _mul_constant(self, other: float | Tensor) -> LinearOperator:
        if torch.is_tensor(other) and other.dim():
            return super()._mul_constant(other)
        return DiffuseGridOperator(self.lags * other, self.envelope, speeds=self.speeds)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + super().add_diagonal(diag)._diag_tensor

    def __add__(self, other: Tensor | LinearOperator) -> LinearOperator:
        joined_speeds(self, other)
        if isinstance(other, DiagLinearOperator) and not other.batch_shape:
            return NoisyDiffuseGridOperator(self, other)
        return add_exactly(self, other)


class NoisyDiffuseGridOperator(AddedDiagLinearOperator):
    """With diagonal noise. The preconditioner is the nearest block circulant (T. Chan's), scaled to the diagonal."""

    @torch.no_grad()
    def _preconditioner(self) -> tuple[Callable[[Tensor], Tensor], LinearOperator, Tensor]:
        field = self._linear_op
        noise = self._diag_tensor._diagonal()
        lags = field.lags.double()
        count = len(field.lags)
        total = field._diagonal() + noise
        share = (torch.arange(count).to(lags) / count)[:, None, None]
        circulant = (1 - share) * lags + share * lags.flip(0).roll(1, 0)
        values, vectors = torch.linalg.eigh(torch.fft.rfft(circulant, dim=0).real / lags[0, 0, 0])
        floor = (noise / total).log().mean().exp()
        values = values.clamp_min(0) * (1 - floor) + floor
        inverse, root = (((vectors * values[:, None] ** power) @ vectors.mT).to(total) for power in (-1, 0.5))
        scale = total.sqrt().unsqueeze(-1)
        logs = values.log().sum(1)
        logdet = total.log().sum() + logs.sum() + logs[1 : (count + 1) // 2].sum()

        def solve(rhs: Tensor) -> Tensor:
            return _filtered(rhs / scale, inverse, count, count) / scale

        return solve, _Circulant(root, scale, count=count), logdet.to(total)


class _Circulant(LinearOperator):
    """The preconditioner, from which the probes of the determinant are drawn."""

    def __init__(self, root: Tensor, scale: Tensor, *, count: int) -> None:
        super().__init__(root, scale, count=count)
        self.root = root
        self.scale = scale
        self.count = count

    def _size(self) -> torch.Size:
        return torch.Size([len(self.scale)] * 2)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.scale * _filtered(self.scale * rhs, self.root @ self.root, self.count, self.count)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        draws = torch.randn_like(self.scale.expand(-1, num_samples))
        return (self.scale * _filtered(draws, self.root, self.count, self.count)).T
