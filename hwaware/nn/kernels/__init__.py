"""The DiSNN's fast path: spikes as bits, currents from tables, and its own backward pass.

Read docs/kernels.md first. It draws the bit layout, and names the axes of the annotations here.
"""
