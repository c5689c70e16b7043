"""Measure and draw what a reconstruction resolves."""
