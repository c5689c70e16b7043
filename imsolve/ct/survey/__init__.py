"""Find all that a request leaves open, first from the scan's headers and then from its data."""
