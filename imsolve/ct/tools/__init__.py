"""Batches, sweeps and conversions."""
