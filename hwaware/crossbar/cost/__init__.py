"""The energy, latency and area of arrays and their periphery."""
