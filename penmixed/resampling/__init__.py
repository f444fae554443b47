"""Methods that repeat a selection on parts of the groups."""
