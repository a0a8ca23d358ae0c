"""The number for each (source, index), behind thin adapters for the generators' methods."""
