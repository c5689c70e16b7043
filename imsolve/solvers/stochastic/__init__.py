"""Methods that apply one block of rows at a time."""
