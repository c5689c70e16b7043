"""A device whose values stay on the CPU. It refuses what a GPU would, and counts waits for it."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
_WAITS = {
    "item",
    "tolist",
    "__float__",
    "__bool__",
    "__int__",
    "__index__",
    "nonzero",
    "unique",
    "equal",
    "new_tensor",
}
_MAY_MIX = {"to", "copy_", "__getitem__", "__setitem__", "new_tensor"}


class Far(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


class SimulatedDevice(TorchFunctionMode):
    """Like Apple's, it has no float64."""

    waits = 0

    def __init__(self, copies=False):
        """With `copies`, results may come back to the host, as a command's must."""
        super().__init__()
        self.copies = copies

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, leaves = function.__name__, tree_leaves((arguments, options or {}))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        is_far = any(isinstance(tensor, Far) for tensor in tensors)
        if name == "__get__" and is_far and function.__self__.__name__ in ("device", "is_cpu"):
            return DEVICE if function.__self__.__name__ == "device" else False
        if name in ("_parse_to", "device"):
            return function(*arguments, **options or {})
        places = [
            torch.device(leaf)
            for leaf in leaves
            if isinstance(leaf, torch.device) or (isinstance(leaf, str) and leaf in ("cpu", "meta"))
        ]
        if is_far and (name in ("numpy", "cpu", "__array__") or (places and places[0] != DEVICE)):
            if not self.copies or (name in ("numpy", "__array__") and not (options or {}).get("force")):
                raise RuntimeError(f"{name} copies to the host")
            return function(arguments[0].as_subclass(torch.Tensor), *arguments[1:], **options or {})
        if (
            is_far
            and name not in _MAY_MIX
            and any(tensor.ndim and not isinstance(tensor, Far) for tensor in tensors)
        ):
            raise RuntimeError(f"{name} mixes devices")
        is_mixed = is_far and any(tensor.ndim and not isinstance(tensor, Far) for tensor in tensors)
        is_upload = name in ("to", "tensor", "as_tensor") and DEVICE in places and not is_far
        self.waits += is_mixed or is_upload or (is_far and name in _WAITS)
        arguments, options = tree_map(
            lambda leaf: "cpu" if isinstance(leaf, torch.device | str) and str(leaf) == "meta" else leaf,
            (arguments, options or {}),
        )

        def placed(value):
            if not isinstance(value, torch.Tensor) or isinstance(value, Far):
                return value
            if value.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"{name} needs float64")
            return value.as_subclass(Far)

        result = function(*arguments, **options)
        return (
            tree_map(placed, result)
            if (is_far or DEVICE in places) and not isinstance(result, torch.Size)
            else result
        )
