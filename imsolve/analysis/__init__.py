"""Whether minibatches will help with an operator."""
