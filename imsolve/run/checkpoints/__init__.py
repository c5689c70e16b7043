"""Keep a run in a file, and go on from it."""

from .file import Checkpoint, Position

__all__ = ["Checkpoint", "Position"]
