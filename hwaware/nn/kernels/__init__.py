"""The fast path of spiking layers: spikes as bits, currents from tables, and a backward pass.

Read docs/kernels.md first. It draws the bit layout, and names the axes of the annotations here.
"""
