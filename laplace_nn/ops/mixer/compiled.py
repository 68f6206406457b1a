"""When the mixer's scan runs as machine code, and its gradient."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from laplace_nn.ops.cpu import machine
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.mixer import chunked
from laplace_nn.ops.mixer.units import TAPS
from laplace_nn.ops.pointer import Heads

_KERNEL, _STEP = "laplace_nn.ops.mixer.kernel", "laplace_nn.ops.mixer.step_kernel"
TILE = 16  # values that the program takes at once


class Sizes(NamedTuple):
    heads: int
    key_size: int
    value_size: int
    rates: int

    @property
    def features(self) -> int:
        """Those that are convolved."""
        return self.heads * (2 * self.key_size + self.value_size + 3)


def takes_step(z: Tensor, state: tuple[Tensor, ...], sizes: Sizes) -> bool:
    """Whether to take `step` for the projected input `z`. It compiles what is needed."""
    if torch.is_grad_enabled() or not machine.may_run(z, state[0]) or z.shape[1] != 1:
        return False
    return z.dtype == state[0].dtype == torch.float32 and machine.program(_STEP, sizes) is not None


def step(
    z: Tensor,
    state: tuple[Tensor, ...],
    constants: tuple[Tensor, ...],
    sizes: Sizes,
    in_place: bool,
) -> tuple[Tensor, list[Tensor]]:
    """What goes into the output projection, and the next state."""
    rows, features, width = z.shape[0], sizes.features, sizes.heads * sizes.value_size
    # The rows of a state may lie apart, as they do in the pair of `LaplaceRNN`.
    given = [part.contiguous() for part in (*constants, z)]
    given += [
        p if p.is_contiguous() or (not in_place and p[0].is_contiguous()) else p.contiguous()
        for p in state
    ]
    counts = [TAPS * features, features, *[sizes.heads] * 3, width, sizes.rates]
    counts += [2 * (sizes.rates - 1) ** 2, rows * (features + width)]
    memory = sizes.heads * sizes.key_size * sizes.rates * sizes.value_size
    counts += [rows * size for size in (memory, (TAPS - 1) * features, sizes.heads)]
    if [part.numel() for part in given] != counts or not all(
        part.is_cpu and part.dtype == torch.float32 for part in given
    ):
        raise ValueError("the mixer's weights or state have another size, dtype or device")
    y, before = z.new_empty(rows, 1, width), given[9:]
    after = before if in_place else [part.new_empty(part.shape) for part in before]
    program = machine.program(_STEP, sizes)
    assert program is not None
    program(
        [rows, *(part.stride(0) for part in before), *given[:9], y, *before, *after],
        _threads(before[0].numel()),
    )
    return y, after


def applies(heads: Heads, state: Tensor, gaps: Tensor | None) -> bool:
    """Whether to take `scan`. It compiles what is needed."""
    # The pointers are made from the same input as the other sequences, and from the gaps.
    if state.dtype != torch.float32 or not machine.may_run(heads.pointers, state):
        return False
    if gaps is not None and gaps.requires_grad:
        return False
    passes = (False, True) if torch.is_grad_enabled() else (False,)
    return all(machine.program(_KERNEL, state.shape[3], each) for each in passes)


def scan(
    heads: Heads, state: Tensor, gaps: Tensor | None, rates: Tensor, kept: Tensor, in_place: bool
) -> tuple[Tensor, Tensor]:
    """`chunked.scan`. `kept` `[B or 1,T or 1,R]` is what each step leaves of the state."""
    if not in_place and (shares := _shares(heads, state)) > 1:
        y, after = scan(*_shared_out(heads, state, shares), gaps, rates, kept, False)
        return y.view(heads.values.shape), after.unflatten(1, (-1, shares)).movedim(2, 4).flatten(4)
    inputs, kept = [part.contiguous() for part in heads], kept.contiguous()
    if torch.is_grad_enabled():
        return _Scan.apply(gaps, rates, kept, state, *inputs)
    return _forward(kept, state if in_place and state.is_contiguous() else _copy(state), inputs)


def _shares(heads: Heads, state: Tensor) -> int:
    """A task is one head of one row. Where threads would idle, a head's values are shared out."""
    rows, steps, count, size = heads.values.shape
    spare, tiles = _threads(steps * state.numel()) // (rows * count), size // TILE
    return max(share for share in range(1, max(1, min(spare, tiles)) + 1) if tiles % share == 0)


def _shared_out(heads: Heads, state: Tensor, shares: int) -> tuple[Heads, Tensor]:
    """Each share as a head of its own, with the same queries, keys and pointers."""
    queries, keys, pointers = (heads[index].repeat_interleave(shares, 2) for index in (0, 1, 3))
    values = heads.values.unflatten(3, (shares, -1)).flatten(2, 3)
    state = state.unflatten(4, (shares, -1)).movedim(4, 2).flatten(1, 2)
    return Heads(queries, keys, values, pointers), state


def _threads(work: int) -> int:
    return torch.get_num_threads() if work > 2**18 else 1


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _run(backward: bool, kept: Tensor, state: Tensor, tensors: list[Tensor]) -> None:
    rows, steps, heads, key_size = tensors[0].shape
    *_, rates, value_size = state.shape
    # The program reads raw memory, so nothing about its arguments may be taken on trust.
    sizes = (key_size, key_size, value_size, rates)
    if (
        [part.shape for part in tensors[:4]] != [(rows, steps, heads, size) for size in sizes]
        or state.shape[:3] != (rows, heads, key_size)
        or value_size % TILE
        or any(part.dtype != torch.float32 or not part.is_cpu for part in (kept, *tensors))
    ):
        raise ValueError("the compiled scan got tensors that do not fit its state")
    strides = kept.expand(rows, steps, rates).stride()[:2]
    threads = _threads(steps * state.numel())
    program = machine.program(_KERNEL, rates, backward)
    assert program is not None
    program([rows, steps, heads, key_size, value_size, *strides, kept, state, *tensors], threads)


def _forward(kept: Tensor, state: Tensor, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    y = torch.zeros_like(inputs[2])
    _run(False, kept, state, [*inputs, y])
    return y, state


class _Scan(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, gaps: Tensor | None, rates: Tensor, kept: Tensor, state: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(gaps, rates, kept, state, *inputs)
        return _forward(kept, _copy(state), list(inputs))

    @staticmethod
    def backward(ctx: Any, d_y: Tensor, d_state: Tensor) -> tuple[Tensor | None, ...]:
        gaps, rates, kept, state, *inputs = ctx.saved_tensors
        if torch.is_grad_enabled() or not on_host(d_y, d_state):  # a higher derivative, or vmap

            def plain(state: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
                return chunked.scan(Heads(*inputs), state, gaps, rates, state.dtype)

            return None, None, None, *torch.func.vjp(plain, state, *inputs)[1]((d_y, d_state))
        slopes = [_copy(d_state), *map(torch.zeros_like, inputs)]
        _run(True, kept, _copy(state), [*inputs, d_y.contiguous(), *slopes])
        return None, None, None, *slopes
