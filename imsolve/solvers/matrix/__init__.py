"""Solvers that read a matrix's rows or columns, and what their compiled loops share."""
