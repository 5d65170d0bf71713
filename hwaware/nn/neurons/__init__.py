"""Neurons with a state, and the layer that feeds their spikes back."""
