"""Outer steps on a cheap model of a CT scan's Hessian."""
