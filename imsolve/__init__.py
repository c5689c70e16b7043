"""Fast, tuning-free solvers for imaging inverse problems."""

import lazy_loader

_PACKAGES = ("data", "losses", "operators", "priors", "scans", "solvers")

# The names stand in `__init__.pyi`. Each is loaded on first use, so that a command need not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in ("__version__", *_PACKAGES)]
