"""Putting an existing model on crossbars."""
