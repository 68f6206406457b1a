"""The compiled scan as torch operators.

Their `weights` are either a `lag_table` as `[rows,columns,units]`, or the five tensors of
`weights.Poisson`; the units are `layout.padded`. `marks` `[B,T]` has the bits REAL and RESET.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.cpu import machine
from laplace_nn.ops.cpu.layout import BLOCK, CHUNK, Columns, Entries, Variant, padded

_MOST_FEATURES = 32  # in one job, so that their states stay in cache
_TASKS_A_THREAD = 4

_ARGUMENTS = "Tensor x, Tensor state, Tensor marks, Tensor[] weights, str kind"
# It maps [B,T,N] and a state to [B,T,N,L] and a state. Given [B,T,N,L], it is the transpose.
torch.library.define("laplace_nn::scan", f"({_ARGUMENTS}) -> (Tensor, Tensor)")
# Forward, with the state before each chunk as a third result.
torch.library.define("laplace_nn::scan_keeping", f"({_ARGUMENTS}) -> (Tensor, Tensor, Tensor)")
# Backward, with the gradient of the table, or of each chunk's lags and gain, as a third result.
torch.library.define(
    "laplace_nn::scan_learning",
    f"({_ARGUMENTS}, Tensor inputs, Tensor history) -> (Tensor, Tensor, Tensor)",
)


def _history_shape(x: Tensor, state: Tensor) -> tuple[int, ...]:
    chunks, blocks = (x.shape[1] + CHUNK - 1) // CHUNK, (state.shape[2] + BLOCK - 1) // BLOCK
    return x.shape[0], chunks, blocks, x.shape[2], state.shape[3], BLOCK


def _gradient_shape(x: Tensor, state: Tensor, weights: list[Tensor]) -> tuple[int, ...]:
    if len(weights) == 1:
        return weights[0].shape
    return *_history_shape(x, state)[:2], CHUNK + 1, weights[-1].shape[0]


def _check(
    x: Tensor, state: Tensor, marks: Tensor, weights: list[Tensor], kind: str, kept: list[Tensor]
) -> None:
    """The program reads raw memory, so nothing about its arguments may be taken on trust."""
    history = _history_shape(x, state)
    batch, chunks, blocks, features, size, _ = history
    units, gaps = blocks * BLOCK, (batch, chunks, CHUNK)
    shapes: list[tuple[int, ...]] = [(CHUNK + 2, Columns(size).total, units)]
    if len(weights) > 1:
        first = (*gaps, units) if kind == "leads" else gaps
        shapes = [first, (*gaps, units), (batch, chunks, units), (units,), (units,)]
    shapes += [x.shape[:3], history] if kept else []
    if (
        state.shape[:2] != (batch, features)
        or x.shape[3:] not in ((), state.shape[2:3])
        or (marks.shape, marks.dtype) != (x.shape[:2], torch.uint8)
        or any(part.dtype != x.dtype for part in weights + kept)
        or [part.shape for part in weights + kept] != shapes
    ):
        raise ValueError("the compiled scan got a state or weights that do not fit its input")


def _run(
    x: Tensor,
    state: Tensor,
    marks: Tensor,
    weights: list[Tensor],
    kind: str,
    *kept: Tensor,
    learning: bool = True,
) -> tuple[Tensor, Tensor, Tensor]:
    """Forward for `x` `[B,T,N]`, and backward for `[B,T,N,L]`, which learns from `kept`."""
    _check(x, state, marks, weights, kind, list(kept))
    (batch, steps, features), (units, size) = x.shape[:3], state.shape[2:]
    backward, irregular, chunks = x.ndim == 4, len(weights) > 1, -(-steps // CHUNK)
    variant = Variant(x.dtype, state.dtype, size, kind, backward, irregular, learning)
    program = machine.program(machine.SCAN, variant)
    if program is None or bool(kept) != (backward and learning):
        raise RuntimeError("this compiled scan cannot run here; set LAPLACE_NN_KERNEL=0")

    threads = min(torch.get_num_threads(), batch * features)
    share = -(-features // max(-(-threads // batch), -(-features // _MOST_FEATURES)))
    shares = -(-features // share)
    tasks = min(batch * shares, _TASKS_A_THREAD * threads)

    if not x.is_contiguous():
        x = machine.allocate(*x.shape, dtype=x.dtype).copy_(x)
    inputs = outputs = slopes = history = gradient = x  # a variant leaves alone what it lacks
    if backward:
        slopes = x.new_zeros(batch, features, chunks * CHUNK)
    else:
        outputs = machine.allocate(*x.shape, units, dtype=x.dtype)
    if kept:
        inputs, history = (part.contiguous() for part in kept)
        shape = _gradient_shape(x, state, weights)
        gradient = x.new_zeros((batch, shares, *shape[1:]) if irregular else (1, tasks, *shape))
    elif learning:
        history = machine.allocate(*_history_shape(x, state), dtype=x.dtype)
    blocks = padded(state.mT).unflatten(-1, (-1, BLOCK)).permute(0, 3, 1, 2, 4)
    blocks = blocks.clone(memory_format=torch.contiguous_format)
    room = x.new_zeros(tasks, blocks.shape[1], 2, Entries(size).total, BLOCK)
    marks = functional.pad(marks & 3, (0, -steps % CHUNK)).contiguous()
    arrays = inputs, outputs, slopes, history, room, blocks, marks
    given = (part.contiguous() for part in weights)
    program([batch, steps, features, units, share, tasks, *arrays, *given, gradient], threads)

    final = blocks.permute(0, 2, 1, 4, 3).reshape(batch, features, -1, size)[:, :, :units]
    result = slopes[..., :steps].mT.contiguous() if backward else outputs
    third = gradient.sum(1).view(shape) if kept else history
    return result, final.contiguous(), third


@torch.library.impl("laplace_nn::scan", "cpu")
def _scan(*arguments: Any) -> tuple[Tensor, Tensor]:
    return _run(*arguments, learning=False)[:2]


torch.library.impl("laplace_nn::scan_keeping", "cpu", _run)
torch.library.impl("laplace_nn::scan_learning", "cpu", _run)


@torch.library.register_fake("laplace_nn::scan")
def _shapes(x: Tensor, state: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    shape = x.shape[:3] if x.ndim == 4 else (*x.shape, state.shape[2])
    return x.new_empty(shape), state.new_empty(state.shape)


@torch.library.register_fake("laplace_nn::scan_keeping")
def _keeping_shapes(x: Tensor, state: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return *_shapes(x, state), x.new_empty(_history_shape(x, state))


@torch.library.register_fake("laplace_nn::scan_learning")
def _learning_shapes(
    x: Tensor, state: Tensor, marks: Tensor, weights: list[Tensor], *_: Any
) -> tuple[Tensor, ...]:
    return *_shapes(x, state), x.new_empty(_gradient_shape(x, state, weights))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(inputs[2], *inputs[3])
    ctx.kind = inputs[4]


def _transpose(ctx: Any, y: Tensor, state: Tensor) -> tuple[Any, ...]:
    marks, *weights = ctx.saved_tensors
    gradients = torch.ops.laplace_nn.scan(y, state, marks, weights, ctx.kind)
    return *gradients, None, [None] * len(weights), None


torch.library.register_autograd("laplace_nn::scan", _transpose, setup_context=_remember)
