"""The ways from a slab's rays to its slices. Each knows its own grid, footprint and memory."""
