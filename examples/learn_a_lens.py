"""Learn a lens's depth and place together with the image behind it, by the marginal likelihood."""

import argparse

import torch
from gpytorch.kernels import RBFKernel

import gpytorch_wave as gw


class Lens(torch.nn.Module):
    """A Gaussian dip in the speed. Called without arguments, it gives the speeds on a grid over [-1, 1]²."""

    def __init__(self, depth, x, y):
        super().__init__()
        self.depth = torch.nn.Parameter(torch.tensor(depth))
        self.center = torch.nn.Parameter(torch.tensor([x, y]))

    def forward(self):
        axis = torch.linspace(-1, 1, 41, device=self.center.device)
        squares = (axis[:, None] - self.center[0]) ** 2 + (axis - self.center[1]) ** 2
        return 1 - self.depth * torch.exp(-squares / 0.1)

    def describe(self):
        return f"depth {self.depth.item():.3f} at ({self.center[0].item():.3f}, {self.center[1].item():.3f})"


def phantom(points):
    centers = points.new_tensor([[-0.12, 0.1], [0.15, -0.08]])
    return torch.exp(-torch.cdist(points[:, :2], centers).square() / 0.016) @ points.new_tensor([1.0, -0.7])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer sensors and steps")
    args = parser.parse_args()
    torch.manual_seed(0)
    map_box = ((-1, -1), (1, 1))

    true = Lens(0.25, 0.1, 0.05).requires_grad_(False)
    angles = torch.linspace(0, 2 * torch.pi, 9 if args.quick else 17, dtype=torch.float64)[:-1]
    sensors = 0.6 * torch.column_stack([angles.cos(), angles.sin(), 0 * angles])
    grid = {"box": ((-1.2, -1.2, 0), (1.2, 1.2, 0)), "spacing": 0.02, "order": 4, "dimensions": 2}
    times = torch.linspace(0, 1.2, 40)
    data = gw.simulate(phantom, speed=gw.SpeedMap(true, map_box), sensors=sensors, times=times, noise=0.003, **grid)

    lens = Lens(0.1, 0.0, 0.0)
    kernel = gw.kernels.VolumePositionKernel(
        ((-0.42, -0.42, 0), (0.42, 0.42, 0)),
        spacing=0.06,
        speed=gw.SpeedMap(lens, map_box),
        variance=0.01,
        base_kernel=RBFKernel().initialize(lengthscale=0.1),
        dimensions=2,
        refinement=1,  # eight times as quick, and enough for so smooth an image
    )
    model = gw.models.ExactWaveGP(data.inputs, data.values, covar_module=kernel)
    gw.train_lbfgs(model, steps=14 if args.quick else 50, tolerance=0.1)

    axis = torch.linspace(-0.4, 0.4, 33, dtype=torch.float64)
    points = torch.cartesian_prod(axis, axis, axis.new_zeros(1))
    image = model.wave_posterior().initial_position(points).mean
    print(f"true lens: {true.describe()}; learned: {lens.describe()}")
    print(f"relative error of the image: {(image - phantom(points)).norm() / phantom(points).norm():.3f}")


if __name__ == "__main__":
    main()
