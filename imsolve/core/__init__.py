"""The problem that solvers see: its data term, steps, denoiser and duality gap."""
