"""Whether the rows of a batch depend on each other, and what to do if they do."""
