"""Corrections of line integrals. Each is a `Step`, and `pipeline.py` applies a list of them."""
