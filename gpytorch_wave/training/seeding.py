"""The random generators of the CPU and of one device. `torch.manual_seed` would also reset those of all others."""

from contextlib import AbstractContextManager

import torch


def seed_generators(seed: int, device: torch.device) -> None:
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)


def restored_generators(device: torch.device) -> AbstractContextManager[None]:
    """After this block, both are as they were before it."""
    if device.type == "cpu":
        return torch.random.fork_rng([])
    return torch.random.fork_rng([device], device_type=device.type)
