"""The Evaluator, which alone calls a model; its workers, its clock and its store."""
