"""Whether the same draws give the same output."""
