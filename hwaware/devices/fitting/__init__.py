"""From measurements to a device model."""
