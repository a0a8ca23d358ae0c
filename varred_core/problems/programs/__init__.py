"""Simulators outside Python, as models."""
