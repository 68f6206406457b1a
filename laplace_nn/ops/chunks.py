"""Cut time into chunks and join them again, whether or not a tracer hides its length."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.inspection import is_symbolic


def open_count(steps: int, length: int) -> int:
    """The chunks of a symbolic length, with one to spare, since a tracer tells one from several.

    Keep it a single quotient of the steps: `torch.export` cannot reason about a sum or a nest.
    """
    return (steps + 2 * length - 1) // length


def split(x: Tensor, length: int, axis: int = 1, count: int | None = None) -> Tensor:
    """`[B,T,...]` to `[B,chunks,length,...]`, padded with zeros at the end.

    `count` sets the number of chunks. Where T is symbolic, it is `open_count` by default.
    """
    steps, later = x.shape[axis], (0, 0) * (x.ndim - 1 - axis)
    if count is not None or is_symbolic(steps):
        count = open_count(steps, length) if count is None else count
        first = length * torch.arange(count, device=x.device)
        index = (first[:, None] + torch.arange(length, device=x.device)).clamp(max=steps)
        # An index, because a tracer would fix the length in order to check a slice.
        return functional.pad(x, (*later, 0, 1))[(slice(None),) * axis + (index,)]
    if missing := -steps % length:
        x = functional.pad(x, (*later, 0, missing))
    return x.unflatten(axis, (x.shape[axis] // length, length))


def join(chunks: Tensor, steps: int, axis: int = 1) -> Tensor:
    """Undo `split`, for a sequence of `steps`."""
    if is_symbolic(steps):
        step, length = torch.arange(steps, device=chunks.device), chunks.shape[axis + 1]
        return chunks[(slice(None),) * axis + (step // length, step % length)]
    whole = chunks.flatten(axis, axis + 1)
    return whole if whole.shape[axis] == steps else whole.narrow(axis, 0, steps)


def chunk_length(steps: int, most: int) -> int:
    """`most`, or all the steps where they are known to be fewer."""
    return most if is_symbolic(steps) else min(steps, most)


def pieces(length: int, *parts: Tensor | None) -> list[tuple[Any, ...]]:
    """Cut tensors `[B,T,...]` alike into runs of `length` steps. The first is not None."""
    runs = [None if part is None else part.split(length, 1) for part in parts]
    count = len(runs[0] or ())
    return [tuple(None if run is None else run[i] for run in runs) for i in range(count)]


def hold(y: Tensor, real: Tensor, reset: Tensor | None, before: Tensor | None) -> Tensor:
    """Give each step of `y` `[B,T,N]` that is not `real` the value of the step before it.

    That is `before` `[B,N]` at the start, if given, and 0 at a reset.
    """
    own = real
    if reset is not None:
        y, own = torch.where(real[..., None], y, 0), real | reset
    # Where the latest step with a value of its own stands; `cummax` would do, but ONNX lacks it.
    rank, place = own.cumsum(1), torch.arange(1, y.shape[1] + 1, device=y.device)
    places = rank.new_zeros(y.shape[0], y.shape[1] + 1).scatter(1, rank * own, place * own)
    source = places.gather(1, rank)[..., None].expand_as(y)
    first = torch.zeros_like(y[:, :1]) if before is None else before[:, None].to(y)
    return torch.cat([first, y], 1).gather(1, source)


def since_reset(reset: Tensor) -> Tensor:
    """The steps of `[B,T]` that belong to their row's last sequence."""
    sequence = reset.cumsum(1)
    return sequence == sequence[:, -1:]
