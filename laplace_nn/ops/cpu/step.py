"""One step of a stream in one compiled call, since its latency is all in the number of calls."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from laplace_nn.ops.cpu import machine
from laplace_nn.ops.cpu.layout import KINDS, Variant, supports
from laplace_nn.ops.system import System

_WORTH_THREADS = 2**18  # elements of the state


def unobserved(x: Tensor, state: Tensor) -> bool:
    """Both are plain CPU tensors, and no gradient, tracer or mode follows what is done to them."""
    return (
        not torch.compiler.is_compiling()
        and type(x) is type(state) is Tensor
        and x.is_cpu
        and state.is_cpu
        and not ((x.requires_grad or state.requires_grad) and torch.is_grad_enabled())
        and not torch._C._is_tracing()
        and not torch._C._are_functorch_transforms_active()
        and not torch._C._len_torch_dispatch_stack()
        and forward_ad._current_level < 0
    )


def step(system: System, table: Tensor, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor] | None:
    """Run `x` `[B,1,N]` from `state` `[B,N,G,S]`, both `unobserved`, with the `lag_table` of
    `system`. Returns `[B,1,N,L]` and the next state, or None where the program does not apply.

    The next state is a view of `[G,S,B*N]`, so that the next step has nothing to rearrange.
    """
    shape, dtype, state_dtype = state.shape, x.dtype, state.dtype
    if len(shape) != 4 or not machine.enabled or not supports(system):
        return None
    batch, features, units, size = shape
    # The program reads raw memory, so nothing about its arguments may be taken on trust.
    if not (
        x.shape == (batch, 1, features)
        and table.shape[1:] == (units, (size + 1) ** 2)
        and table.dtype == dtype
        and state_dtype in (dtype, torch.float64)
        and table.is_cpu
        and table.is_contiguous()
    ):
        return None
    program = machine.program(machine.STEP, Variant(dtype, state_dtype, size, KINDS[type(system)]))
    if program is None:
        return None
    count = batch * features
    strides = features, 1, size * count, count
    if state.stride() != strides:
        state = state.permute(2, 3, 0, 1).contiguous()
    y, after = x.new_empty(batch, 1, features, units), state.new_empty_strided(shape, strides)
    threads = torch.get_num_threads() if count * units * size >= _WORTH_THREADS else 1
    program((count, units, table, x.contiguous(), y, state, after), threads)
    return y, after
