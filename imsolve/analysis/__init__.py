"""Whether minibatches will help with an operator, and what `solver="auto"` makes of that."""
