"""Sensor data, and the files that hold it."""

from .minibatches import minibatches
from .reading import read
from .sensor_data import SensorData
from .stream import SensorStream

__all__ = ["SensorData", "SensorStream", "minibatches", "read"]
