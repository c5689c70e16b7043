"""Triton kernels for CUDA tensors, in the CPU's models. Each adjoint gathers, so that runs repeat."""
