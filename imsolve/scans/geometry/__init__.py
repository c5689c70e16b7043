"""Where a scan's rays run. Only this package and the readers know one kind of beam from another."""
