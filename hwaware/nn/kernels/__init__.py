"""The DiSNN's fast path: spikes as bits, currents from tables, and its own backward pass."""
