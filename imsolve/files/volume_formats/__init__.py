"""The formats of a finished volume. Each is written and read a slice at a time; `registry.py` lists them."""
