"""Say what an error means to a user. Nothing heavy is imported here."""

from __future__ import annotations

import traceback

_NUMERICAL_LIBRARIES = ("numpy", "scipy", "torch", "numba")


def explained(error: BaseException) -> str:
    """Return an error's message. That of a library also gets what imsolve was doing at the time."""
    message = str(error) or type(error).__name__
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    library = modules[-1].partition(".")[0]
    if library not in _NUMERICAL_LIBRARIES or isinstance(error, OSError | MemoryError):
        return message
    own = [name for name in modules if name.startswith("imsolve.")][-1]
    return (
        f"this input is one that imsolve does not handle: {library} refused what {own} gave it ({message}). "
        "Check the scan with `imsolve info`, and report it with the output under IMSOLVE_TRACEBACK=1"
    )
