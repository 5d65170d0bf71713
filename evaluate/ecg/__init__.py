"""Heartbeats: the shipped models, their baselines, and beat detection."""
