"""The advisor: its steps in turn, and what they came to."""
