"""What imaging is compared with: non-negative total variation, and delay-and-sum."""

import numpy as np
import torch
from torch.nn.functional import pad

from gpytorch_wave.operators.blobs.traces import BlobTraces


def relative_error(image, truth):
    return float((image - truth).norm() / truth.norm())


def best_scale(image, truth):
    return float((image @ truth) / (image @ image))


def traces_of(data):
    """The times (s,) and the traces (q, s) of data on one clock."""
    traces = data.values.view(len(data.positions), -1)
    return data.inputs[: traces.shape[1], 3], traces


def delay_and_sum(data, speed, points):
    times, traces = traces_of(data)
    delays = ((points - sensor).norm(dim=1) / speed for sensor in data.positions)
    return sum(np.interp(delay, times, trace, left=0, right=0) for delay, trace in zip(delays, traces, strict=True))


class TotalVariation:
    """Least squares with non-negativity and isotropic total variation, by Beck and Teboulle's FISTA.

    The pixels at `points` fill a grid of this `shape`. It gets the right physics and the package's fast products.
    Every fifth sensor is held out to choose among five weights, at 60 steps each; then all sensors get 500 steps.
    """

    def __init__(self, data, speed, points, shape, pixel, dimensions=3, response=None):
        self.speed, self.points, self.shape, self.pixel, self.dimensions = speed, points, shape, pixel, dimensions
        self.response = response and (speed * torch.as_tensor(response[0]), torch.as_tensor(response[1]))
        self.forward, self.adjoint = self._products(data)
        self.traces = traces_of(data)[1].T.float()
        vector = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        for _ in range(12):
            vector = self.adjoint(self.forward(vector / vector.norm()))
        self.step, largest = 0.9 / float(vector.norm()), float(self.adjoint(self.traces).abs().max())

        is_held, image, trials = torch.arange(len(data.positions)) % 5 == 2, torch.zeros(shape), []
        for weight in (0.1, 0.03, 0.01, 0.003, 0.001):
            image = self._descend(image, ~is_held, weight * largest, 60)
            trials.append((float((self.forward(image) - self.traces)[:, is_held].norm()), weight, image))
        _, weight, image = min(trials, key=lambda trial: trial[0])
        self.image = self._descend(image, 1, weight * largest, 500)

    def predict(self, data):
        """The values at the rows of other data."""
        return self._products(data)[0](self.image).T.flatten().double()

    def _products(self, data):
        operator = BlobTraces(self.points, 0.55 * self.pixel, data.positions, self.dimensions)
        table = operator.table(self.speed * traces_of(data)[0], response=self.response)
        return (
            lambda image: operator.forward(table, image.reshape(-1, 1))[..., 0],
            lambda traces: operator.adjoint(table, traces[..., None]).view(self.shape),
        )

    def _descend(self, image, used, weight, steps):
        axes, threshold = range(image.dim()), weight * self.step
        ahead, momentum, dual = image, 1.0, torch.zeros(image.dim(), *self.shape)
        ends = [(0, 0) * (image.dim() - 1 - axis) for axis in axes]
        for _ in range(steps):
            target = ahead - self.step * self.adjoint(used * (self.forward(ahead) - self.traces))
            for _ in range(4):  # the proximal step, by projected gradients on its dual
                divergence = sum(pad(dual[axis], (*ends[axis], 1, 0)).diff(dim=axis) for axis in axes)
                new = (target + threshold * divergence).clamp_min(0)
                slopes = torch.stack([pad(new, (*ends[axis], 0, 1)).diff(dim=axis) for axis in axes])
                dual.add_(slopes, alpha=1 / (4 * image.dim() * threshold))
                dual /= dual.square().sum(0).sqrt().clamp_min(1)
            last, momentum = momentum, (1 + (1 + 4 * momentum**2) ** 0.5) / 2
            ahead, image = new + (last - 1) / momentum * (new - image), new
        return image
