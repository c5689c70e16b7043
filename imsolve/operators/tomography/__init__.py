"""Two-dimensional X-ray CT."""
