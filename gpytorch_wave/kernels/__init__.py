"""GPyTorch kernels on rows of x, y, z, t whose sample paths solve the wave equation."""

from .matrix_free import MatrixFreeKernel
from .modal import ModalKernel
from .point_source import PointSourceKernel
from .profile_interpolation import ProfileInterpolationKernel
from .quadrature import QuadraturePositionKernel, QuadratureVelocityKernel
from .radial import RadialPositionKernel, RadialPulseKernel, RadialVelocityKernel
from .refracted import RefractedKernel
from .rooms.diffuse import DiffuseFieldKernel
from .rooms.mirrored import MirroredKernel
from .sensors.background import BackgroundKernel, HumKernel, ReverberationKernel
from .sensors.derivative import DerivativeKernel
from .sensors.errors import SensorErrorKernel
from .sensors.response import ResponseKernel
from .signal import SignalKernel
from .speed import WaveSpeed
from .stationary import StationaryPositionKernel, StationaryVelocityKernel
from .volume import VolumePositionKernel, VolumeVelocityKernel
from .wind import WindKernel

__all__ = [
    "BackgroundKernel",
    "DerivativeKernel",
    "DiffuseFieldKernel",
    "HumKernel",
    "MatrixFreeKernel",
    "MirroredKernel",
    "ModalKernel",
    "PointSourceKernel",
    "ProfileInterpolationKernel",
    "QuadraturePositionKernel",
    "QuadratureVelocityKernel",
    "RadialPositionKernel",
    "RadialPulseKernel",
    "RadialVelocityKernel",
    "RefractedKernel",
    "ResponseKernel",
    "ReverberationKernel",
    "SensorErrorKernel",
    "SignalKernel",
    "StationaryPositionKernel",
    "StationaryVelocityKernel",
    "VolumePositionKernel",
    "VolumeVelocityKernel",
    "WaveSpeed",
    "WindKernel",
]
