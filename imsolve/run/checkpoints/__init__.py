"""Keep a run in a file, and go on from it."""

from .file import Checkpoint

__all__ = ["Checkpoint"]
