"""Going on from a checkpoint that another build wrote.

Its path cannot be replayed, so its work is closed into a stage with a report of its own. The rest
of the goal is then run on independent seeds, and the stages are pooled.
"""
