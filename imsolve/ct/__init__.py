"""`imsolve ct`, from a request to a volume. docs/explanation/architecture.md gives the order of its rooms."""
