"""Built-in examples. Nothing is downloaded."""

from .head import HeadScan, head_scan, head_slice

__all__ = ["HeadScan", "head_scan", "head_slice"]
