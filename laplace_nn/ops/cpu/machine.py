"""Whether this machine compiles and runs the programs, and the memory that they write to."""

import ctypes
import mmap
import os
import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from importlib import import_module

import torch
from torch import Tensor

from laplace_nn.ops.inspection import unwatched

Runnable = Callable[[Sequence[Tensor | int], int], None]  # takes the arguments, and the threads

SCAN, STEP = f"{__package__}.kernel", f"{__package__}.step_kernel"

enabled = os.environ.get("LAPLACE_NN_KERNEL") != "0"
_HUGE_PAGE = 2**21


def may_run(*tensors: Tensor, as_operator: bool = False) -> bool:
    """Whether a program may take the place of torch's operators on these tensors. One that runs
    `as_operator`, registered with torch, is seen by selective checkpointing and the like."""
    return enabled and unwatched(*tensors, as_operator=as_operator)


@cache
def program(module: str, *variant: Hashable) -> Runnable | None:
    """What `compile_kernel(*variant)` of that module gives; only then is LLVM loaded.

    None means to use torch's operators. After a failure it warns, and compiles nothing more.
    """
    global enabled
    if not enabled:
        return None
    try:
        return import_module(module).compile_kernel(*variant)
    except Exception as error:  # LLVM may be missing, broken, or denied executable memory
        enabled = False
        warnings.warn(
            f"the compiled CPU scan cannot be used here ({type(error).__name__}: {error}); "
            "using torch's operators, which are slower. LAPLACE_NN_KERNEL=0 silences this",
            RuntimeWarning,
            stacklevel=1,
        )
        return None


def allocate(*shape: int, dtype: torch.dtype) -> Tensor:
    """An empty CPU tensor. On Linux it asks for huge pages, which fill four times as fast."""
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    if hasattr(mmap, "MADV_HUGEPAGE") and tensor.nbytes >= 2 * _HUGE_PAGE:
        skip = -tensor.data_ptr() % mmap.PAGESIZE
        start, length = (
            ctypes.c_void_p(tensor.data_ptr() + skip),
            ctypes.c_size_t(tensor.nbytes - skip),
        )
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)  # only advice: it may fail
    return tensor
