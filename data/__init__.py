"""Built-in examples, and loaders for a user's own. Nothing is downloaded."""

from ..files.dicom import read_dicom
from ..files.matrices import read_regression
from .head import HeadScan, head_scan, head_slice
from .photographs import photograph

__all__ = ["HeadScan", "head_scan", "head_slice", "photograph", "read_dicom", "read_regression"]
