"""Sensor data, and the files that hold it."""

from .sensor_data import SensorData

__all__ = ["SensorData"]
