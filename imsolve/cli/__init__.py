"""The `imsolve` command."""
