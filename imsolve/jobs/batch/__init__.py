"""Many scans in one command: their names, their runs, and the summary of how each went."""
