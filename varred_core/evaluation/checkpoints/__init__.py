"""Keeping a run's work in a file, so that it can be continued."""
