"""Choose among many scenarios, on shared draws."""
