"""Describing a problem, and loading one from a file."""
