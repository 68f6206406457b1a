"""The compiled synapses of `pointer.py` as a differentiable function."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from laplace_nn.ops.carry import Spans
from laplace_nn.ops.cpu import machine
from laplace_nn.ops.cpu.gradients import through_plain
from laplace_nn.ops.cpu.layout import BLOCK, SHEETS, padded
from laplace_nn.ops.cpu.scan import runs_eagerly

_WORTH_COMPILING = 2**24  # multiplications
_MOST_VARIABLES = 256  # each chunk's change is held as one matrix, which grows with their square
_TASKS_A_THREAD = 4


def _program(values: Tensor, state: Sequence[int], longest: int, backward: bool) -> Any:
    variables = state[-2] * state[-1]
    sizes = values.shape[-1], variables + -variables % BLOCK, state[-1], longest
    return machine.program(machine.SYNAPSES, values.dtype, *sizes, backward)


def applies(parts: list[Tensor], inject: Tensor, synapses: Tensor, longest: int) -> bool:
    """Whether `recall` can do this, and is worth it. It compiles what is needed."""
    values, variables = parts[2], inject.shape[-1]
    return (
        runs_eagerly([*parts, inject, synapses])
        and machine.enabled
        and not inject.requires_grad
        and all(part.dtype == values.dtype for part in (*parts, inject, synapses))
        and variables <= _MOST_VARIABLES
        and values.numel() * values.shape[-1] * variables >= _WORTH_COMPILING
        and _program(values, synapses.shape, longest, False) is not None
        and (
            not torch.is_grad_enabled()
            or _program(values, synapses.shape, longest, True) is not None
        )
    )


class _Recall(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, plain: Any, run: Callable[..., Tensor], synapses: Tensor, *parts: Tensor
    ) -> tuple[Tensor, Tensor]:
        shape = *parts[0].shape[:2], synapses.shape[1], parts[3].shape[-1]
        history = machine.allocate(*shape, dtype=synapses.dtype)
        y = parts[0].new_empty(parts[0].shape)
        ctx.save_for_backward(history, synapses, *parts)
        ctx.plain, ctx.run = plain, run
        return y, run(history, synapses, [*parts, y], [])

    @staticmethod
    def backward(ctx: Any, y: Tensor, final: Tensor) -> tuple[Any, ...]:
        history, synapses, *parts = ctx.saved_tensors
        if torch.is_grad_enabled():
            wanted = ctx.needs_input_grad[2:]
            return None, None, *through_plain(ctx.plain, [synapses, *parts], wanted, (y, final))
        slopes = [part.new_empty(part.shape) for part in parts]
        return None, None, ctx.run(history, final, [*parts, y], slopes), *slopes


def recall(
    parts: list[Tensor],
    inject: Tensor,
    spans: Spans,
    synapses: Tensor,
    plain: Callable[..., tuple[Tensor, Tensor]],
    *,
    longest: int,
    empty: bool,
    final: bool,
) -> tuple[Tensor, Tensor]:
    """The same as `plain(synapses, *parts)`, which is `pointer._from_synapses`.

    `parts` are the queries, keys, values and read-outs, `[B,chunks,steps,H,D or R]`, in chunks of
    up to `longest` steps. `inject` is `[B or 1,chunks,steps,R]`.
    """
    batch, chunks, length, heads, size = parts[0].shape
    example = parts[2].new_empty(0, size)  # the closures must not keep activations alive
    groups, variables = spans.change.shape[2], inject.shape[-1]
    # The program reads raw memory, so nothing about its arguments may be taken on trust.
    rows = max(len(inject), len(spans.change))
    if (
        [part.shape[:-1] for part in parts] != [parts[0].shape[:-1]] * 4
        or [part.shape[-1] for part in parts] != [size, size, size, variables]
        or synapses.flatten(2).shape != (batch, heads * size * size, variables)
        or groups * spans.change.shape[3] != variables
        or rows not in (1, batch)
        or length > longest
    ):
        raise ValueError("the compiled scan got synapses or weights that do not fit its input")
    inject = padded(inject).expand(rows, chunks, length, -1).contiguous()
    width = inject.shape[-1]
    change = inject.new_zeros(rows, chunks, width, width)
    blocks = change[..., :variables, :variables].unflatten(3, (groups, -1))
    blocks.unflatten(2, (groups, -1)).diagonal(0, 2, 4).copy_(spans.change.movedim(2, -1))
    kept = inject.new_ones(rows, chunks) * (1 if spans.kept is None else spans.kept.flatten(1))

    def run(history: Tensor, state: Tensor, given: list[Tensor], slopes: list[Tensor]) -> Tensor:
        """Fills the last of `given`, or else the `slopes`. Returns the state at the other end."""
        threads = min(torch.get_num_threads(), batch * heads)
        tasks = min(batch * heads, _TASKS_A_THREAD * threads)
        states = padded(state.flatten(2)).clone(memory_format=torch.contiguous_format)
        room = inject.new_zeros(tasks, SHEETS, max(size, width), max(size, longest))
        sizes = batch, chunks, length, heads, chunks * (rows > 1), empty, final, tasks
        weights = inject, change if slopes else change.mT.contiguous(), kept
        arrays = [part.contiguous() for part in given]
        program = _program(example, spans.change.shape[2:4], longest, bool(slopes))
        program([*sizes, *weights, history, states, room, *arrays, *slopes], threads)
        return states[..., :variables].reshape(state.shape).contiguous()

    def again(state: Tensor, *given: Tensor) -> tuple[Tensor, Tensor]:
        return plain(state, *given[:3], given[3][..., :variables])

    readouts = padded(parts[3]) if width > variables else parts[3]
    return _Recall.apply(again, run, synapses, *parts[:3], readouts)
