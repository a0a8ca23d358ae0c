"""What is true of the model: how to call it, whether it repeats, and what was declared of it."""
