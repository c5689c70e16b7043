"""Choose a prior's weight from the data: one search along a path of weights, and the criteria for it."""
