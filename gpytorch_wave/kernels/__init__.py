"""GPyTorch kernels on rows of x, y, z, t whose sample paths solve the 3D wave equation."""

from .derivative import DerivativeKernel
from .matrix_free import MatrixFreeKernel
from .point_source import PointSourceKernel
from .profile_interpolation import ProfileInterpolationKernel
from .quadrature import QuadraturePositionKernel, QuadratureVelocityKernel
from .radial import RadialPositionKernel, RadialPulseKernel, RadialVelocityKernel
from .speed import WaveSpeed
from .stationary import StationaryPositionKernel, StationaryVelocityKernel
from .volume import VolumePositionKernel, VolumeVelocityKernel

__all__ = [
    "DerivativeKernel",
    "MatrixFreeKernel",
    "PointSourceKernel",
    "ProfileInterpolationKernel",
    "QuadraturePositionKernel",
    "QuadratureVelocityKernel",
    "RadialPositionKernel",
    "RadialPulseKernel",
    "RadialVelocityKernel",
    "StationaryPositionKernel",
    "StationaryVelocityKernel",
    "VolumePositionKernel",
    "VolumeVelocityKernel",
    "WaveSpeed",
]
