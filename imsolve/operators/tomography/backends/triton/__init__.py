"""Triton kernels for CUDA tensors, in the CPU's models.

Each adjoint gathers, so that runs repeat. Each grid has one axis, since CUDA allows only 65,535 programs
along the others.
"""
