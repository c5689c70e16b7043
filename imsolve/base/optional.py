"""Import a package that only some features need."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, feature: str, remedy: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:  # A binary that does not load raises OSError.
        raise ImportError(f"{feature} needs `{module}`, which did not load ({error}); {remedy}") from error
