"""Linear operators: torch modules with an adjoint, whose rows can be partitioned into minibatches."""

import lazy_loader

# The names stand in `__init__.pyi`. Each is loaded on first use, so that a command need not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
