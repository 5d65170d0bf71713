"""Devices, hardware and technologies, by name or as files."""
