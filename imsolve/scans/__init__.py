"""Measured scans: from a file to a sinogram and its operator."""
