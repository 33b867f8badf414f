"""Makes `device="cuda"` work in a torch without CUDA, under CUDA's rules.

Tensors stay in the CPU's memory, and a mark on the storage says that one is on the device. Mixing marked with unmarked
tensors raises, as does NumPy on a marked one, and each call that would wait for a GPU is noted.
"""

import contextlib
import traceback
from types import SimpleNamespace

import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._pytree import tree_leaves

from torch_smc2.engines.fused import cuda
from torch_smc2.engines.fused.cuda import self_check
from torch_smc2.randomness import Key

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")

_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__", "__repr__", "is_nonzero"}
_READS |= {"nonzero", "masked_select", "unique", "equal", "allclose", "bincount"}
# These check their result on the host.
_READS |= {f"linalg_{name}" for name in ("cholesky", "solve", "inv", "eigh", "svd")}
# Along an axis, these are refused under `torch.use_deterministic_algorithms(True)`.
_UNREPEATABLE = {"median", "nanmedian", "kthvalue"}
_MAY_MIX = {"copy_", "expand_as", "view_as", "reshape_as", "_has_compatible_shallow_copy_type"}
_PROPERTIES = {
    Tensor.device.__get__: (CPU, CUDA),
    Tensor.is_cuda.__get__: (False, True),
    Tensor.is_cpu.__get__: (True, False),
}


def _is_marked(tensor):
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "on_device", False)


def _marked(result):
    with torch._C.DisableTorchFunction():
        for tensor in _tensors(result):
            tensor.untyped_storage().on_device = True
    return result


def _tensors(values):
    return [values] if isinstance(values, Tensor) else [x for x in tree_leaves(values) if isinstance(x, Tensor)]


class SimulatedCuda(TorchFunctionMode):
    """With `default`, it is as `set_default_device("cuda")`.

    Attributes:
        waits: The library's function behind each read.
        uploads: The same for each copy to the device.
        is_computing: Whether torch is inside a call that a GPU would carry out.
    """

    def __init__(self, default=False):
        super().__init__()
        self.default, self.waits, self.uploads, self.is_computing = default, [], [], False

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__":
            return _PROPERTIES[func][_is_marked(args[0])] if func in _PROPERTIES else func(*args)
        if func is torch.device:
            return func(*args, **kwargs)
        if name == "numpy" and kwargs.get("force"):
            return func(self._move("cpu", *args), **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, *args, **kwargs)
        if name == "numpy" and kwargs.get("force"):
            return func(self._move("cpu", args[0]), **kwargs)
        tensors = _tensors((args, kwargs))
        on_device = any(map(_is_marked, tensors))
        asked = kwargs.get("device") or (CUDA if self.default and func in _device_constructors() else None)
        if asked is not None and torch.device(asked).type in ("cpu", "cuda"):
            return self._create(func, args, kwargs | {"device": CPU}, torch.device(asked).type == "cuda", on_device)
        if not on_device:
            return func(*args, **kwargs)
        self._check(name, args, kwargs, tensors)
        result = self._compute(func, *args, **kwargs)
        return result if name in _MAY_MIX else _marked(result)

    def _compute(self, func, /, *args, **kwargs):
        self.is_computing = True
        try:
            return func(*args, **kwargs)
        finally:
            self.is_computing = False

    def _check(self, name, args, kwargs, tensors):
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name in _UNREPEATABLE and (len(args) > 1 or "dim" in kwargs) and torch.get_deterministic_debug_mode():
            raise RuntimeError(f"{name} CUDA with indices output does not have a deterministic implementation")
        indexing = name in ("__getitem__", "__setitem__")
        if name in _READS or (indexing and any(index.dtype is torch.bool for index in _tensors(args[1]))):
            self._wait()
        if indexing:
            mixed = not _is_marked(args[0]) and any(_is_marked(index) and index.dim() for index in _tensors(args[1]))
        else:
            mixed = name not in _MAY_MIX and any(tensor.dim() and not _is_marked(tensor) for tensor in tensors)
        if (indexing or name == "copy_") and any(tensor.dim() and not _is_marked(tensor) for tensor in tensors):
            (self.uploads if _is_marked(args[0]) else self.waits).append(caller())
        if mixed:
            raise RuntimeError(f"{name}: expected all tensors to be on the same device, but found cuda:0 and cpu")

    def _create(self, func, args, kwargs, to_device, from_device):
        is_upload = to_device and not from_device and func in (torch.as_tensor, torch.asarray, torch.tensor)
        if is_upload:
            self.uploads.append(caller())
        result = self._compute(func, *args, **kwargs) if to_device and not is_upload else func(*args, **kwargs)
        if isinstance(result, Tensor) and func in (torch.as_tensor, torch.asarray) and to_device != from_device:
            result = result.clone()
        if from_device and not to_device and func in (torch.as_tensor, torch.asarray, torch.tensor):
            self._wait()
        return _marked(result) if to_device else result

    def _move(self, name, tensor, *args, copy=False, **kwargs):
        given = [*args, *kwargs.values()]
        dtype = next((getattr(x, "dtype", x) for x in given if isinstance(x, torch.dtype | Tensor)), tensor.dtype)
        places = [name] if name in ("cpu", "cuda") else [x for x in given if isinstance(x, str | torch.device | Tensor)]
        source = target = _is_marked(tensor)
        if places:
            target = _is_marked(places[0]) if isinstance(places[0], Tensor) else torch.device(places[0]).type == "cuda"
        if source and not target:
            self._wait()
        if target and not source:
            self.uploads.append(caller())
        if source and target:
            return _marked(self._compute(tensor.to, dtype, copy=copy))
        result = tensor.to(dtype, copy=copy or source != target)
        return _marked(result) if target else result

    def _wait(self):
        self.waits.append(caller())


def caller():
    """Name the library's innermost function that is running."""
    codes = (frame.f_code for frame, _ in traceback.walk_stack(None) if "/torch_smc2/" in frame.f_code.co_filename)
    return next((code.co_name for code in codes if code.co_name != "__torch_function__"), "")


@contextlib.contextmanager
def simulated_cuda(gpu, default=False, checked=False):
    """`gpu`, an `EmulatedGpu`, runs the kernels. With `None` the library opens the device itself.

    Only if `checked` do its kernels go through the self-check, which takes most of a small test's time.
    """
    properties = SimpleNamespace(total_memory=2**34, multi_processor_count=108, major=8, minor=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Key, "generator", lambda key, device: torch.Generator().manual_seed(key.value))
        if not checked:
            patch.setattr(self_check, "find_fault", lambda *_: None)
        if gpu is not None:
            gpu.device = CUDA
            patch.setattr(cuda, "open_gpu", lambda device: gpu)
        answers = {"get_device_properties": properties, "mem_get_info": (2**34, 2**34), "get_rng_state": None}
        for name, answer in (answers | {"set_rng_state": None, "memory_reserved": 0, "memory_allocated": 0}).items():
            patch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
        with SimulatedCuda(default) as mode:
            yield mode
