"""What imaging is compared with: universal back-projection and Tikhonov least squares, both tuned on the truth."""

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from gpytorch_wave.operators.blob_basis import WIDTH, lattice_axes
from gpytorch_wave.operators.blob_traces import BlobTraces


def relative_error(image, truth):
    return float((image - truth).norm() / truth.norm())


def scaled_error(image, truth):
    """The relative error after the best scaling."""
    return relative_error(image * (image @ truth) / (image @ image), truth)


def back_project(data, normals, speed, points, smoothing=0.0):
    """Xu and Wang's formula (Phys. Rev. E 71, 016706): the mean of 2p - 2t ∂p/∂t over the solid angle."""
    traces = data.values.view(len(data.positions), -1).numpy()
    times = data.inputs[: traces.shape[1], 3].numpy()
    traces = gaussian_filter1d(traces, smoothing) if smoothing else traces
    filtered = 2 * traces - 2 * times * np.gradient(traces, times, axis=1)
    total = angles = 0
    for sensor, normal, trace in zip(data.positions, normals, filtered, strict=True):
        distance = (points - sensor).norm(dim=1)
        angle = (points - sensor) @ normal / distance**3
        total = total + angle * torch.from_numpy(np.interp(distance / speed, times, trace, left=0, right=0))
        angles = angles + angle
    return total / angles


def best_back_projection(data, normals, speed, points, truth):
    """The least error over the traces' smoothing and the image's scale."""
    widths = (0, 0.7, 1, 1.5, 2, 3, 4, 6, 8)
    return min(scaled_error(back_project(data, normals, speed, points, width), truth) for width in widths)


def best_tikhonov(data, region, speed, line, truth):
    """The least error of min |Aa - y|² + λ|a|² over λ and the lattice, on the voxels whose coordinates are `line`."""
    traces = data.values.view(len(data.positions), -1).T.float()[..., None]
    travel, region = speed * data.inputs[: len(traces), 3], torch.tensor(region).double()
    errors = []
    for cells in (12, 16, 23, 32, 45):
        spacing = float(region.diff(dim=0).max()) / cells
        axes = lattice_axes(region, spacing)
        operator = BlobTraces(torch.cartesian_prod(*axes), WIDTH * spacing, data.positions)
        heights = _ridge_path(operator, operator.table(travel), traces).double().view(*map(len, axes), -1)
        for axis in axes:
            window = torch.exp(((axis[:, None] - line) / (WIDTH * spacing)).square() / -2)
            heights = torch.tensordot(heights, window, dims=([0], [0]))
        errors += [relative_error(image, truth) for image in heights.flatten(1)]
    return min(errors)


def _ridge_path(operator, table, traces, steps=200):
    """The solutions for 29 values of λ over seven decades, from one Krylov space."""
    right = operator.adjoint(table, traces)[:, 0]
    basis, products = right.new_zeros(steps + 1, len(right)), right.new_zeros(steps, len(right))
    basis[0] = right / right.norm()
    for step in range(steps):
        new = products[step] = operator.adjoint(table, operator.forward(table, basis[step, :, None]))[:, 0]
        for _ in range(2):
            new = new - (basis[: step + 1] @ new) @ basis[: step + 1]
        basis[step + 1] = new / new.norm()
    values, vectors = torch.linalg.eigh(basis[:-1] @ products.T)
    penalties = values[-1] * torch.logspace(-6, 1, 29)
    return basis[:-1].T @ (vectors @ (right.norm() * vectors[0, :, None] / (values[:, None] + penalties)))
