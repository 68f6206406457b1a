"""When the mixer's scan runs as machine code, and its gradient."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _get_current_dispatch_mode

from laplace_nn.ops.cpu import machine
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.mixer import chunked

_KERNEL = "laplace_nn.ops.mixer.kernel"
TILE = 16  # values that the program takes at once


def applies(parts: chunked.Parts, gaps: Tensor | None) -> bool:
    """Whether to take `scan`. It compiles what is needed."""
    # The weights are made from the same input as the other sequences, and from the gaps.
    sources = parts.weights, parts.state
    if not machine.enabled or not on_host(*sources) or parts.state.dtype != torch.float32:
        return False
    # A dispatch mode, such as a FLOP counter, must see the work.
    if (gaps is not None and gaps.requires_grad) or _get_current_dispatch_mode() is not None:
        return False
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return False
    passes = (False, True) if torch.is_grad_enabled() else (False,)
    return all(machine.program(_KERNEL, parts.weights.shape[-1], each) for each in passes)


def scan(
    parts: chunked.Parts, gaps: Tensor | None, rates: Tensor, kept: Tensor, in_place: bool
) -> tuple[Tensor, Tensor]:
    """`chunked.scan`. `kept` `[B or 1,T or 1,R]` is what each step leaves of the state."""
    inputs, state, kept = [part.contiguous() for part in parts[:4]], parts.state, kept.contiguous()
    if torch.is_grad_enabled():
        return _Scan.apply(gaps, rates, kept, state, *inputs)
    return _forward(kept, state if in_place and state.is_contiguous() else _copy(state), inputs)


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
    threads = torch.get_num_threads() if steps * state.numel() > 2**18 else 1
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
                return chunked.scan(chunked.Parts._make([*inputs, state]), gaps, rates, state.dtype)

            return None, None, None, *torch.func.vjp(plain, state, *inputs)[1]((d_y, d_state))
        slopes = [_copy(d_state), *map(torch.zeros_like, inputs)]
        _run(True, kept, _copy(state), [*inputs, d_y.contiguous(), *slopes])
        return None, None, None, *slopes
