"""Every problem as a map from the unit cube, whichever form its model has."""
