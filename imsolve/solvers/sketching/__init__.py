"""Methods that take their curvature from a small random sketch of the operator."""
