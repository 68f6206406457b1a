"""One step of a stream in one compiled call, since its latency is all in the number of calls."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from laplace_nn.ops.cpu import machine
from laplace_nn.ops.cpu.layout import KINDS, MAX_STATE, Variant
from laplace_nn.ops.system import System

_WORTH_THREADS = 2**18  # elements of the state
_PLAIN = (Tensor, torch.nn.Parameter)


def _unobserved(*tensors: Tensor) -> bool:
    """They are plain CPU tensors, and no gradient, tracer or mode follows what is done to them."""
    if torch.compiler.is_compiling() or not machine.enabled:
        return False
    learning = torch.is_grad_enabled()
    for tensor in tensors:
        if type(tensor) not in _PLAIN or not tensor.is_cpu or (learning and tensor.requires_grad):
            return False
    return not (
        torch._C._is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or forward_ad._current_level >= 0
    )


def _variant(system: System, table: Tensor, state: Tensor, x: Tensor) -> Variant | None:
    """The program for a `state` `[B,N,G,S]` with this `lag_table`, if they fit each other.

    It reads raw memory, so nothing about its arguments may be taken on trust.
    """
    shape, dtype, kind = state.shape, table.dtype, KINDS.get(type(system))
    if (
        kind is not None
        and len(shape) == 4
        and shape[3] <= MAX_STATE
        and table.shape[1:] == (shape[2], (shape[3] + 1) ** 2)
        and x.dtype == dtype
        and state.dtype in (dtype, torch.float64)
        and table.is_cpu
        and table.is_contiguous()
    ):
        return Variant(dtype, state.dtype, shape[3], kind)
    return None


def _features_last(state: Tensor) -> tuple[Tensor, Tensor, int]:
    """`state` `[B,N,G,S]` laid out as `[G,S,B*N]`, room for the next, and the threads to use."""
    batch, features, units, size = shape = state.shape
    count = batch * features
    strides = features, 1, size * count, count
    before = state if state.stride() == strides else state.permute(2, 3, 0, 1).contiguous()
    threads = torch.get_num_threads() if count * units * size >= _WORTH_THREADS else 1
    return before, state.new_empty_strided(shape, strides), threads


def step(system: System, table: Tensor, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor] | None:
    """Run `x` `[B,1,N]` from `state` `[B,N,G,S]`, with the `lag_table` of `system`.

    Returns `[B,1,N,L]` and the next state, or None where the program does not apply.
    """
    if not _unobserved(x, state) or (variant := _variant(system, table, state, x)) is None:
        return None
    batch, features, units, _ = state.shape
    if x.shape != (batch, 1, features) or not (program := machine.program(machine.STEP, variant)):
        return None
    before, after, threads = _features_last(state)
    y = x.new_empty(batch, 1, features, units)
    program((batch * features, units, table, x.contiguous(), y, before, after), threads)
    return y, after


def episodic_step(
    working: tuple[System, Tensor, Tensor],
    episodic: tuple[System, Tensor, Tensor],
    weights: tuple[Tensor, ...],
    projected: tuple[Tensor, ...],
    spare: int,
) -> tuple[Tensor, Tensor, Tensor] | None:
    """One step of an `EpisodicBlock`: its answer `[B,1,H*D]` and its two next states, or None.

    Args:
        working: a system, its `lag_table` and its state. That has `spare` more features than
            there are keys, and if so, ends with the answer.
        episodic: the same for the synapses.
        weights: a context's share of each working unit `[H,L]` and of the key `[H]`, the
            logarithm of the pointers' widths `[H]`, and the episodic units' positions `[Le]`.
        projected: the queries, keys and values `[B,1,H*D]`, and the centres `[B,1,H]`.
    """
    recent, synapses, keys, given = working[2], episodic[2], projected[1], weights + projected
    if not _unobserved(recent, synapses, *given):
        return None
    first, second = _variant(*working, keys), _variant(*episodic, keys)
    if first is None or second is None:
        return None
    (batch, features, working_units, stages), units = recent.shape, synapses.shape[2]
    heads, width = weights[0].shape[0], features - spare
    size, row = width // heads, (batch, 1, width)
    shapes = [
        (heads, working_units),
        (heads,),
        (heads,),
        (units,),
        row,
        row,
        row,
        (batch, 1, heads),
    ]
    if (
        [part.shape for part in given] != shapes
        or {part.dtype for part in given} != {first.dtype}
        or (width, *synapses.shape[:2]) != (heads * size, batch, width * size)
        or not (program := machine.program(machine.EPISODIC_STEP, first, second, size, spare > 0))
    ):
        return None
    before, after, threads = _features_last(synapses)
    y, room = keys.new_empty(row), keys.new_empty(batch * heads, units + 2 * size * size)
    later = recent.new_zeros(recent.shape)
    sizes = batch * heads, heads, features * working_units * stages, working_units, units
    arrays = working[1], episodic[1], *map(Tensor.contiguous, given), y, room
    program((*sizes, *arrays, recent.contiguous(), later, before, after), threads)
    return y, later, after
