"""Generators whose draws come, by inversion, from a design's points."""
