"""Cheaper versions of a model: a telescoping sum of terms, each an ordinary problem."""
