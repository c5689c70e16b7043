"""Compiled projectors for the CPU."""
