"""How far the true image may be from the estimate, as samples of their difference.

The prior's variances were learned from the estimate, so its own posterior is sure that whatever the estimate
missed is not there. The samples add up three doubts instead:

- the posterior under a more cautious prior, whose mean also shows what the estimate has suppressed;
- where exactly an edge lies, and how sharp it is, below the width of a blob, and how much a faint part was shrunk;
- structures that face no sensor, and so leave no trace.
"""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from .diagnostics import redundancy
from .equations import Equations
from .lattice import Lattice
from .learning import Learner
from .tuning import SMOOTH, sharp_prior

_BATCH = 16
_STEPS = 20
# Factors on the power of an image's finest detail, set so that the 95% bands cover on simulated phantoms.
_SMOOTH = 0.1
_EDGE = 1.15
_SHARPENING = 3.5  # the power of the share of the blur that is shown, and not put down to the recorder
_IN_A_VOLUME = 0.3  # the same blur changes more there, unless a soft prior has rounded the edges too
_SLACK = math.radians(8)  # a structure of finite length is seen this far from its normal


def cautious(learner: Learner) -> Equations:
    """Held-out sensors reward a prior that is sure of empty places, even if a faint part is lost. Bands must not."""
    prior = learner.prior
    # Through a probe the levels are the prior's alone, and no sensor can vouch for a smooth prior's.
    start = SMOOTH if prior.softness and learner.physics.response is None else sharp_prior(learner.view.lattice)
    floor = max(1.6 * prior.floor, start.floor * math.sqrt(prior.edges / start.edges))
    quiet = 3 * max(prior.quiet, start.quiet)
    softness = max(prior.softness, 0.55 if len(learner.view.lattice.shape) == 3 else 0.7)
    return learner.equations(replace(prior, floor=floor, quiet=quiet, softness=softness))


def deviations(learner: Learner, equations: Equations, count: int, width: float, random: torch.Generator) -> Tensor:
    """`count` samples, (kinds, *shape, count), for an image that is shown with blobs of this width."""
    inflation = math.sqrt(redundancy(learner))
    image = learner.image
    lattice = learner.view.lattice
    factor = learner.factor
    pull = learner.system.adjoint(factor * learner.residual / learner.noise) - equations.precision(image)
    parts = []
    for _ in range(count // _BATCH):
        noise = factor.new_empty(len(learner.rows), _BATCH).normal_(generator=random) * inflation
        right = learner.system.adjoint(factor * noise) + equations.precision.draw(_BATCH, random) + pull
        samples = equations.solve(right, _STEPS)
        parts.append(samples + _unresolved(learner, image + samples.mean(-1, keepdim=True), width, random))
        if (unseen := _unseen(lattice, learner.rows.sensors, image, random)) is not None:
            # A smooth envelope says much about what is not seen; edges that face no sensor can be anywhere.
            parts[-1] += unseen * (0.3 if _is_smooth(learner) else 1)
    return torch.cat(parts, dim=-1)


def _is_smooth(learner: Learner) -> bool:
    """Whether the image is smooth, although the recording and the lattice would have shown a sharp edge."""
    finest = max(1.5 * learner.physics.speed * learner.rows.step, 0.65 * learner.view.lattice.spacing)
    return learner.prior.softness > 0 and learner.system.width > finest


def _unresolved(learner: Learner, wary: Tensor, width: float, random: torch.Generator) -> Tensor:
    """A smooth random field with the size of what the blobs' blur changes, and of what faint parts may have lost.

    `wary` is the image under the cautious prior, which still holds some of a part that the estimate has lost.
    """
    lattice = learner.view.lattice
    image = learner.image
    blur = learner.system.width
    detail = lattice.pooled((image - lattice.pooled(image, blur / lattice.spacing / 2 + 0.3)).square(), 0.7)
    if _is_smooth(learner) and learner.lacks_edges:
        variance = _SMOOTH * detail
    else:
        faint = (1.4 * lattice.pooled(wary, 3.0).abs()).clamp_max(0.12 * learner.unit)
        variance = _EDGE * (width / blur) ** _SHARPENING * detail + faint.square()
        if len(lattice.shape) == 3 and not learner.prior.softness:
            variance *= _IN_A_VOLUME
    field = lattice.pooled(image.new_empty(*image.shape[:-1], _BATCH).normal_(generator=random), 1.5)
    return field * (variance / field.square().mean(-1, keepdim=True)).sqrt()


def _unseen(lattice: Lattice, sensors: Tensor, image: Tensor, random: torch.Generator) -> Tensor | None:
    """A random field made of the wave vectors that point at no sensor, with the image's own radial spectrum."""
    axes = tuple(range(1, image.dim() - 1))
    like = image.new_zeros(())
    lines = [torch.fft.fftfreq(count, dtype=like.dtype, device=like.device) for count in lattice.shape]
    vectors = torch.stack(torch.meshgrid(*lines, indexing="ij"), dim=-1).flatten(0, -2)
    shell = (vectors.norm(dim=1) * max(lattice.shape)).round().long()
    power = torch.fft.fftn(image, dim=axes).abs().square().sum((0, -1)).flatten()
    radial = (power.new_zeros(int(shell.max()) + 1).index_add_(0, shell, power) / shell.bincount().clamp_min(1))[shell]
    radial = radial * (shell > 2)  # the longest waves have no direction to speak of
    white = None
    field = None
    # What is hidden changes over the region, so the fields of its corners are blended.
    for corner in itertools.product((0, 1), repeat=len(axes)):
        place = lattice.region.mean(0)
        blend = like + 1
        for axis, side, count in zip(lattice.wide, corner, lattice.shape, strict=True):
            place[axis] = place[axis].lerp(lattice.region[side, axis], 0.6)
            ramp = torch.linspace(0, 1, count, dtype=like.dtype, device=like.device)
            blend = blend[..., None] * (ramp if side else 1 - ramp)
        hidden = radial * _is_hidden(vectors, (sensors - place)[:, lattice.wide].float())
        share = float(hidden.sum() / radial.sum().clamp_min(1e-30))
        if share < 0.01:
            continue
        if white is None:
            white = torch.fft.fftn(image.new_empty(*image.shape[:-1], _BATCH).normal_(generator=random), dim=axes)
        root = (hidden * (min(1, share / 0.12) ** 2 / hidden.mean())).sqrt().view(*lattice.shape, 1)
        part = torch.fft.ifftn(white * root, dim=axes).real * blend[..., None]
        field = part if field is None else field + part
    if field is None:
        return None
    # A hidden structure leaves a haze, which has its mean m. Between 0 and a peak p, that allows a variance m(p - m).
    sizes = lattice.pooled(image.abs(), 1.0)
    peak = sizes.amax((*axes, -1), keepdim=True)
    haze = lattice.pooled(sizes.minimum(peak / 5), max(lattice.shape) / 60)
    return field * (haze * (peak - sizes) + 0.15 * image.square().mean((*axes, -1), keepdim=True)).sqrt()


def _is_hidden(vectors: Tensor, offsets: Tensor) -> Tensor:
    """Whether each vector is farther from every sensor's direction than the sensors are from one another."""
    vectors, sights = (torch.nn.functional.normalize(one, dim=1, eps=1e-30) for one in (vectors, offsets))
    cosines = (sights @ sights.T).clamp(-1, 1)
    apart = cosines.where(cosines < 1 - 1e-6, -1).amax(1).acos().median().clamp_max(math.pi / 6)
    nearest = torch.cat([(part @ sights.T).abs().amax(1) for part in vectors.split(2**14)])
    return nearest < apart.clamp_min(_SLACK).cos()
