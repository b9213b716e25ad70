"""GPyTorch kernels on rows of x, y, z, t whose sample paths solve the 3D wave equation."""

from .background import BackgroundKernel, HumKernel, ReverberationKernel
from .derivative import DerivativeKernel
from .diffuse import DiffuseFieldKernel
from .matrix_free import MatrixFreeKernel
from .mirrored import MirroredKernel
from .point_source import PointSourceKernel
from .profile_interpolation import ProfileInterpolationKernel
from .quadrature import QuadraturePositionKernel, QuadratureVelocityKernel
from .radial import RadialPositionKernel, RadialPulseKernel, RadialVelocityKernel
from .response import ResponseKernel
from .sensor_errors import SensorErrorKernel
from .signal import SignalKernel
from .speed import WaveSpeed
from .stationary import StationaryPositionKernel, StationaryVelocityKernel
from .volume import VolumePositionKernel, VolumeVelocityKernel

__all__ = [
    "BackgroundKernel",
    "DerivativeKernel",
    "DiffuseFieldKernel",
    "HumKernel",
    "MatrixFreeKernel",
    "MirroredKernel",
    "PointSourceKernel",
    "ProfileInterpolationKernel",
    "QuadraturePositionKernel",
    "QuadratureVelocityKernel",
    "RadialPositionKernel",
    "RadialPulseKernel",
    "RadialVelocityKernel",
    "ResponseKernel",
    "ReverberationKernel",
    "SensorErrorKernel",
    "SignalKernel",
    "StationaryPositionKernel",
    "StationaryVelocityKernel",
    "VolumePositionKernel",
    "VolumeVelocityKernel",
    "WaveSpeed",
]
