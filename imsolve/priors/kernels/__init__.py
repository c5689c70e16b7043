"""Compiled kernels of priors. Each has a plain torch form as its oracle."""
