"""Choosing a plan: the decision tree, and the race of the plans that apply."""
