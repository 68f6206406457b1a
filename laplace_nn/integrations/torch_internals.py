"""Questions and switches for which torch 2.9 to 2.14 has no public name, or only a slow one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

_Function = TypeVar("_Function", bound=Callable[..., Any])

assert_async = torch._assert_async  # on the device, without waiting for it
make_subclass = Tensor._make_subclass  # unlike `as_subclass`, its result is no view
without_subclasses = torch._C.DisableTorchFunctionSubclass
NO_TORCH_FUNCTION = torch._C._disabled_torch_function_impl


def in_func() -> bool:
    """A transform of `torch.func`, such as `vmap` or `grad`, is at work."""
    return torch._C._are_functorch_transforms_active()


def is_transformed(*tensors: Tensor) -> bool:
    """`in_func`, or one of them has a derivative in forward mode. `torch.compile` can ask this."""
    return in_func() or any(forward_ad.unpack_dual(t).tangent is not None for t in tensors)


def is_watched(as_operator: bool) -> bool:
    """Something other than ordinary autograd needs to see torch's own operators: a tracer,
    `torch.func`, forward mode or a dispatch mode. For work that is itself a registered operator,
    the only such mode is the FLOP counter, which so counts the same on every device."""
    if torch._C._is_tracing() or in_func() or forward_ad._current_level >= 0:
        return True
    if not torch._C._len_torch_dispatch_stack():
        return False
    modes = (type(mode).__module__ for mode in _get_current_dispatch_mode_stack())
    return not as_operator or "torch.utils.flop_counter" in modes


def is_exporting() -> bool:
    """`torch.export` is tracing. Under torch 2.9's `compile`, torch's own answer is always yes."""
    return torch.compiler.is_exporting() and getattr(torch.compiler, "_is_exporting_flag", True)


def in_backward() -> bool:
    """A backward pass is running, as when activation checkpointing repeats a call."""
    return torch._C._current_graph_task_id() != -1


def is_replica(module: nn.Module) -> bool:
    """It is one of the copies that `DataParallel` makes for a call."""
    return "_is_replica" in module.__dict__


def fixed_shape(constant: Tensor) -> Tensor:
    """Have `torch.compile` take the shape of `constant` as fixed, as it does a buffer's. This is
    `torch._dynamo.mark_static`, without the seconds that it takes to import."""
    vars(constant)["_dynamo_static_indices"] = set(range(constant.ndim))
    return constant


def constant_result(function: _Function) -> _Function:
    """`torch.compiler.assume_constant_result`, likewise without that import."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def scan_operator(advance: Callable[..., Any], first: Any, parts: Any) -> Any:
    """A loop over the first axis of `parts` that `torch.export` keeps as a loop."""
    from torch._higher_order_ops.scan import scan

    return scan(advance, first, parts)


@contextmanager
def with_autograd() -> Iterator[None]:
    """Give autograd back to the body of a custom operator, which runs below it."""
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for key in ("AutogradFunctionality", "AutogradOther", "ADInplaceOrView"):
        excluded = excluded.remove(getattr(torch._C.DispatchKey, key))
    included = torch._C._dispatch_tls_local_include_set()
    with torch._C._ForceDispatchKeyGuard(included, excluded), torch.enable_grad():
        yield
