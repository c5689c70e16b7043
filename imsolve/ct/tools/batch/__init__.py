"""Reconstruct many scans with one command."""
