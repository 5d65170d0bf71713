"""Feed-forward stacks of spiking layers, and how they reach the kernels."""
