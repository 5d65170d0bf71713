"""The figures of the sensor paper, and the sensor's scores."""
