"""Spiking networks of any shape, beside other libraries."""
