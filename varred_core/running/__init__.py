"""The loop: blocks, random streams, workers, the budget and the stopping rule."""
