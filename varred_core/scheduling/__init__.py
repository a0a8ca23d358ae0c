"""Deciding what to run next: the tree, the race of plans, the main run and its controls."""
