"""A device that holds real data and keeps CUDA's rules, so that a missed move fails on any machine.

Its memory is the host's under another label, and each operation runs the CPU's kernel. Registering
it changes the whole process. `python tests/second_device.py SCRIPT --accelerator second` runs a
Lightning script on it.
"""

import ctypes
import runpy
import sys
from functools import partial

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
from torch.utils.dlpack import from_dlpack, to_dlpack

NAME = "second"
#: DLPack's numbers for the host, and for a device of one's own.
HOST, OWN = 1, 12
#: These take indices from the host as well, as their CUDA kernels do.
INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
VIEWS = ("as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex")
_libraries = []
_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def relabelled(x, kind):
    capsule = to_dlpack(x)
    ctypes.c_int32.from_address(_pointer(capsule, b"dltensor") + 8).value = kind
    return from_dlpack(capsule)


def on_the_host(op, *args, **kwargs):
    name, originals = op._schema.name.partition("::")[2], {}
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    strays = tensors[:1] if name in INDEXING else tensors
    if name != "copy_" and any(x.is_cpu and x.ndim for x in strays):
        raise RuntimeError(f"{op} got tensors on two devices, {NAME} and cpu")

    def down(x):
        if isinstance(x, torch.device):
            return torch.device("cpu")
        if not isinstance(x, torch.Tensor):
            return x
        if x.is_cpu:
            alias = x
        elif x.numel():
            alias = relabelled(x, HOST)
        else:  # It may be an `out` that is yet to be resized.
            alias = torch.empty(x.shape, dtype=x.dtype, device="cpu")
        originals[id(alias)] = x, alias
        return alias

    def up(y):
        if not isinstance(y, torch.Tensor):
            return y
        if id(y) not in originals:
            return relabelled(y, OWN)
        x = originals[id(y)][0]
        if x.shape != y.shape:
            x.data = relabelled(y, OWN)
        return x

    def boxed(x, formal):  # A number that stood for a tensor arrives as a number.
        if isinstance(x, bool | int | float) and str(formal.type) == "Tensor":
            return torch.tensor(x, dtype=torch.float64 if type(x) is float else None, device="cpu")
        return x

    with torch._C.DisableTorchFunction():
        args = tuple(map(boxed, args, op._schema.arguments))
        return tree_map(up, op(*tree_map(down, args), **tree_map(down, kwargs)))


def register():
    _setup_privateuseone_for_python_backend(NAME)
    everything, aten = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    _libraries.extend([everything, aten])
    everything.fallback(on_the_host, "PrivateUse1")
    keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
    for name in VIEWS:
        op = getattr(torch.ops.aten, name).default
        aten.impl(name, lambda *args, op=op: op.redispatch(keys, *args), "PrivateUse1")
    for op in (torch.ops.aten.empty.memory_format, torch.ops.aten.empty_strided.default):
        aten.impl(op, partial(on_the_host, op), "PrivateUse1")  # A mode cannot reach a fallback.

    def copy(source, target, non_blocking=False):
        return on_the_host(torch.ops.aten.copy_.default, target, source)

    aten.impl("_copy_from", copy, "PrivateUse1")


def register_with_lightning():
    from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
    from lightning.pytorch.strategies import SingleDeviceStrategy

    class Second(CPUAccelerator):
        def setup_device(self, device):
            print(f"Training on {device}")

    # Lightning would give an accelerator that it does not know a strategy on the CPU.
    SingleDeviceStrategy.root_device = property(lambda _: torch.device(NAME, 0))
    AcceleratorRegistry.register(NAME, Second)

    # A device that is written in Python has no allocator, with which to copy or save a storage.
    deepcopy, reduce = torch.Tensor.__deepcopy__, torch.Tensor.__reduce_ex__
    torch.Tensor.__deepcopy__ = lambda x, memo: deepcopy(x, memo) if x.is_cpu else x.clone()
    torch.Tensor.__reduce_ex__ = lambda x, protocol: reduce(x.cpu(), protocol)


if __name__ == "__main__":
    register()
    register_with_lightning()
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")
