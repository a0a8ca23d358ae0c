"""What the user declared, and whether the model bears it out."""
