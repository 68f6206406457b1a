"""When a tensor's values may be looked at, without stalling a GPU or breaking a trace."""

import torch
from torch import Tensor
from torch.func import debug_unwrap

from laplace_nn.integrations.torch_internals import is_watched

_PLAIN = (Tensor, torch.nn.Parameter)


def is_concrete(tensor: Tensor) -> bool:
    """It holds real values: not meta or fake, not being traced, not inside `torch.func`."""
    return (
        not torch.compiler.is_compiling()
        and not torch.jit.is_tracing()
        and type(tensor) in _PLAIN
        and not tensor.is_meta
        and debug_unwrap(tensor) is tensor
    )


def on_host(*tensors: Tensor) -> bool:
    """All hold real values, on the CPU, where reading them costs nothing."""
    return all(tensor.is_cpu and is_concrete(tensor) for tensor in tensors)


def unwatched(*tensors: Tensor, as_operator: bool = False) -> bool:
    """`on_host`, and not `is_watched`."""
    if torch.compiler.is_compiling() or is_watched(as_operator):
        return False
    for tensor in tensors:  # a plain loop, since a streamed step asks this
        if type(tensor) not in _PLAIN or not tensor.is_cpu or debug_unwrap(tensor) is not tensor:
            return False
    return True


def where(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The places `[B,C]` at which `mask` holds, in order, then others; and `mask` at them."""
    places = (~mask).to(torch.uint8).argsort(dim=1, stable=True)
    if on_host(mask):  # the others would only be masked
        places = places[:, : max([1, *mask.sum(1).tolist()])]
    return places, mask.gather(1, places)


def is_symbolic(size: int) -> bool:
    """A tracer leaves this size open, and would fix it if the code branched on it."""
    if not torch.compiler.is_compiling():
        return isinstance(size, torch.SymInt)
    from torch.fx.experimental.symbolic_shapes import has_static_value  # loads sympy

    return not has_static_value(size)
