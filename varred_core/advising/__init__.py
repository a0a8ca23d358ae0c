"""The advisor: gather facts, test declarations, walk the tree, race the plans, run the best."""
