"""One step of a stream in one compiled call, since its latency is all in the number of calls."""

import torch
from torch import Tensor

from laplace_nn.ops.cpu import machine
from laplace_nn.ops.cpu.layout import KINDS, MAX_STATE, Variant
from laplace_nn.ops.system import System

_WORTH_THREADS = 2**18  # elements of the state


def step(system: System, table: Tensor, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor] | None:
    """Run `x` `[B,1,N]` from `state` `[B,N,G,S]`, with the `lag_table` of `system`.

    Returns `[B,1,N,L]` and the next state, or None where the program does not apply. It reads raw
    memory, so nothing about its arguments may be taken on trust.
    """
    kind = KINDS.get(type(system))
    if kind is None or not machine.may_run(x, state) or state.ndim != 4:
        return None
    batch, features, units, size = shape = state.shape
    if (
        (torch.is_grad_enabled() and (x.requires_grad or state.requires_grad))
        or size > MAX_STATE
        or x.shape != (batch, 1, features)
        or x.dtype != table.dtype
        or state.dtype not in (x.dtype, torch.float64)
        or table.shape[1:] != (units, (size + 1) ** 2)
        or not (table.is_cpu and table.is_contiguous())
        or not (program := machine.program(machine.STEP, Variant(x.dtype, state.dtype, size, kind)))
    ):
        return None
    count = batch * features
    strides = features, 1, size * count, count  # the program wants `[G,S,B*N]`
    before = state if state.stride() == strides else state.permute(2, 3, 0, 1).contiguous()
    y, after = x.new_empty(batch, 1, features, units), state.new_empty_strided(shape, strides)
    threads = torch.get_num_threads() if count * units * size >= _WORTH_THREADS else 1
    program((count, units, table, x.contiguous(), y, before, after), threads)
    return y, after
