"""From sensor data to an image."""

from typing import Any

from ...data.sensor_data import SensorData
from ..result import FitResult


def fit_volume(data: SensorData, kinds: tuple[str, ...], **options: Any) -> FitResult:
    """Reconstruct an initial position of any shape."""
    raise ValueError("sources of the kind 'volume' cannot be fitted yet")
