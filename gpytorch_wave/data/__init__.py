"""Sensor data, and the files that hold it."""

from .reading import read
from .sensor_data import SensorData

__all__ = ["SensorData", "read"]
