"""When a tensor's values may be looked at, without stalling a GPU or breaking a trace."""

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _get_current_dispatch_mode


def is_concrete(tensor: Tensor) -> bool:
    """It holds real values: not meta or fake, not being traced, not inside `torch.func`."""
    return (
        not torch.compiler.is_compiling()
        and not torch.jit.is_tracing()
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not tensor.is_meta
        and torch.func.debug_unwrap(tensor) is tensor
    )


def on_host(*tensors: Tensor) -> bool:
    """All hold real values, on the CPU, where reading them costs nothing."""
    return all(tensor.is_cpu and is_concrete(tensor) for tensor in tensors)


def plainly_on_host(*tensors: Tensor) -> bool:
    """They are float32 on the CPU, and nothing but ordinary autograd watches the operators."""
    return (
        on_host(*tensors)
        and all(tensor.dtype == torch.float32 for tensor in tensors)
        and _get_current_dispatch_mode() is None  # such as a FLOP counter
        and not torch._C._are_functorch_transforms_active()
        and forward_ad._current_level < 0
    )


def where(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The places `[B,C]` at which `mask` holds, in order, then others; and `mask` at them."""
    places = (~mask).to(torch.uint8).argsort(dim=1, stable=True)
    if on_host(mask):  # the others would only be masked
        places = places[:, : max([1, *mask.sum(1).tolist()])]
    return places, mask.gather(1, places)


def is_exporting() -> bool:
    """`torch.export` is tracing. Under torch 2.9's `compile`, torch's own answer is always yes."""
    return torch.compiler.is_exporting() and getattr(torch.compiler, "_is_exporting_flag", True)


def is_symbolic(size: int) -> bool:
    """A tracer leaves this size open, and would fix it if the code branched on it."""
    if not torch.compiler.is_compiling():
        return isinstance(size, torch.SymInt)
    from torch.fx.experimental.symbolic_shapes import has_static_value  # loads sympy

    return not has_static_value(size)
