"""Devices and wires: fits to measurements, and the error of each model."""
