"""Blur that changes across the image."""
