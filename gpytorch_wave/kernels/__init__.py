"""GPyTorch kernels on rows of x, y, z, t whose sample paths solve the 3D wave equation."""

from .point_source import PointSourceKernel
from .profile_interpolation import ProfileInterpolationKernel
from .radial import RadialPositionKernel, RadialPulseKernel, RadialVelocityKernel
from .speed import WaveSpeed
from .volume import VolumePositionKernel, VolumeVelocityKernel

__all__ = [
    "PointSourceKernel",
    "ProfileInterpolationKernel",
    "RadialPositionKernel",
    "RadialPulseKernel",
    "RadialVelocityKernel",
    "VolumePositionKernel",
    "VolumeVelocityKernel",
    "WaveSpeed",
]
