"""How a model wants to be called, and what it returns."""
