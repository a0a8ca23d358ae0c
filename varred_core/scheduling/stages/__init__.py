"""A stage: rows drawn under one frozen plan, their estimate, and when they are enough."""
