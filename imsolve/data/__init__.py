"""Built-in examples, and loaders for a user's own. Nothing is downloaded."""

from ..files.bart import read_cfl
from ..files.dicom import read_dicom
from ..files.matrices import read_regression
from ..operators.espirit import coil_maps
from .head import HeadScan, head_scan, head_slice
from .modalities import mri_scan, pet_scan
from .phantom import PhantomScan, cone_scan
from .photographs import photograph
from .synthetic import ill_conditioned, sparse_signal

__all__ = [
    "HeadScan",
    "PhantomScan",
    "coil_maps",
    "cone_scan",
    "head_scan",
    "head_slice",
    "ill_conditioned",
    "mri_scan",
    "pet_scan",
    "photograph",
    "read_cfl",
    "read_dicom",
    "read_regression",
    "sparse_signal",
]
