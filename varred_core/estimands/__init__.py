"""Quantiles, shortfalls, ratios and spreads, each as a function of the means of some columns.

The columns are derived from the outputs next to the model, so every technique sees a problem about
means. An estimand's first column is its linearization, by which plans are judged.
"""
