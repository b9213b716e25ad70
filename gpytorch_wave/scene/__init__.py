"""The model as plain parameters: sources, medium, sensors, and the recording that they explain."""
