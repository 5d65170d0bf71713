"""Graphs of the Neuromorphic Intermediate Representation (NIR) as models, and back."""
