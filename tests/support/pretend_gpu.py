"""A CUDA device in pretence: CPU tensors that say they are on it, and follow its rules.

Unlike fake or meta tensors they hold values, so a whole inversion can run.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakIdKeyDictionary

DEVICE = torch.device("cuda", 0)
_READS = {"item", "tolist", "equal", "allclose", "nonzero", "__float__", "__int__", "__bool__", "__index__", "cpu"}
_CHECKED = {f"linalg_{name}" for name in ("eigh", "svd", "pinv", "lstsq", "cholesky", "solve", "inv")}
_MAY_MIX = {"to", "copy_", "__getitem__", "__setitem__", "_has_compatible_shallow_copy_type", "__deepcopy__"}


class PretendGpu(TorchFunctionMode):
    """Raises on mixed devices, and lists in `waits` the calls that would make the host wait for the device."""

    def __init__(self):
        super().__init__()
        self.held, self.waits = WeakIdKeyDictionary(), []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        on_gpu = any(tensor in self.held for tensor in tensors)
        if name in ("_parse_to", "device"):
            return function(*args, **kwargs)
        if name == "__get__" and on_gpu and function.__self__.__name__ == "device":
            return DEVICE
        if on_gpu and name == "numpy":
            raise TypeError("cannot convert a CUDA tensor to NumPy")
        mixed = on_gpu and any(tensor.ndim and tensor not in self.held for tensor in tensors)
        if mixed and (name not in _MAY_MIX or (name == "__getitem__" and args[0] not in self.held)):
            raise RuntimeError(f"{name} got tensors on both devices")

        places = [kwargs.get("device"), *(args[1:2] if name == "to" else ()), "cpu" if name == "cpu" else None]
        places = [DEVICE if p in self.held else "cpu" for p in places if isinstance(p, torch.Tensor)] or places
        place = next((torch.device(p) for p in places if isinstance(p, str | torch.device)), None)
        to_gpu = on_gpu if place is None else place.type == "cuda"
        moves = name in ("to", "cpu") and (args[0] in self.held) != to_gpu
        masks = name == "__getitem__" and any(tensor.dtype == torch.bool for tensor in tensors[1:])
        uploads = to_gpu and name in ("tensor", "new_tensor")
        if (on_gpu and (name in _READS | _CHECKED or masks)) or uploads or (moves and not kwargs.get("non_blocking")):
            self.waits.append(name)

        if place is not None:
            args, kwargs = tree_map(lambda leaf: "cpu" if isinstance(leaf, torch.device) else leaf, (args, kwargs))
        result = function(*args, **kwargs)
        result = result.clone() if moves else result
        for leaf in tree_leaves(result) if to_gpu else ():
            if isinstance(leaf, torch.Tensor):
                self.held[leaf] = True
        return result
