"""Each pattern's best response along a timeline, as in SITHCon (Jacques et al., 2022).

Another pace only shifts a timeline along its log-spaced units, and so leaves that response as it
is. No path keeps the responses at the other places for the backward pass.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.cpu import machine
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.patterns.layout import ROWS, Sizes, whole

_KERNEL = "laplace_nn.ops.patterns.kernel"
_MOST_COLUMNS = 128  # the program's text grows with them
_PIECE = 2**20  # responses that torch's operators hold at once, on a CPU
_A_THREAD = 2**21  # products that are worth a second thread


def best_response(
    timeline: Tensor,
    filters: Tensor,
    weights: Tensor | None = None,
    *,
    dilation: int = 1,
    differences: bool = False,
) -> Tensor:
    """`max_j weights[j,o] * sum_(n,i) filters[n,i,o] * timeline[...,n,j + i * dilation]`.

    With `differences`, the units are each column of `timeline` less the next one. `weights` are
    positive.
    """
    features, taps, patterns = filters.shape
    columns, rows = timeline.shape[-1], timeline.flatten(0, -3)
    sizes = Sizes(features, columns, patterns, taps, dilation, differences, weights is not None)
    search = _compiled if _compiles(sizes, rows, filters, weights) else _plain
    best, place = search(sizes, rows, filters, weights)
    if weights is not None:
        best = best * weights.gather(0, place.long()).to(best)
    return best.view(*timeline.shape[:-2], patterns)


def _plain(
    sizes: Sizes, rows: Tensor, filters: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The response `[rows,patterns]` that is best once weighted, and its place."""
    filters = filters.permute(2, 0, 1)

    def search(part: Tensor) -> tuple[Tensor, Tensor]:
        part = part[..., :-1] - part[..., 1:] if sizes.differences else part
        responses = functional.conv1d(part.to(filters.dtype), filters, dilation=sizes.dilation)
        if weights is None:
            best, place = responses.max(2)
            return best, place
        scale = weights.detach().T.to(responses)
        best, place = (responses * scale).max(2)  # `gather` would keep all of them
        return best / scale.T.gather(0, place), place

    if not on_host(rows) or len(rows) * sizes.patterns * sizes.places <= _PIECE:
        return search(rows)
    found = [search(part) for part in rows.split(1 + _PIECE // (sizes.patterns * sizes.places))]
    return torch.cat([best for best, _ in found]), torch.cat([place for _, place in found])


def _compiles(sizes: Sizes, rows: Tensor, filters: Tensor, weights: Tensor | None) -> bool:
    tensors = (rows, filters) if weights is None else (rows, filters, weights)
    if not machine.may_run(*tensors) or torch.is_autocast_enabled("cpu"):
        return False
    if any(tensor.dtype != torch.float32 for tensor in tensors):
        return False
    if not len(rows) or sizes.columns > _MOST_COLUMNS:
        return False
    padded = sizes._replace(patterns=whole(sizes.patterns))
    passes = (False, True) if torch.is_grad_enabled() else (False,)
    return all(machine.program(_KERNEL, padded, backward) for backward in passes)


def _compiled(
    sizes: Sizes, rows: Tensor, filters: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    # The program reads raw memory, so nothing about its arguments may be taken on trust.
    wanted = sizes.places, sizes.patterns
    if (
        rows.shape[1] != sizes.features
        or sizes.places < 1
        or (weights is not None and weights.shape != wanted)
    ):
        raise ValueError("the filters do not fit the timeline")
    if missing := whole(sizes.patterns) - sizes.patterns:
        weights = None if weights is None else functional.pad(weights, (0, missing))
        padded = sizes._replace(patterns=sizes.patterns + missing)
        best, place = _compiled(padded, rows, functional.pad(filters, (0, missing)), weights)
        return best[:, : sizes.patterns].contiguous(), place[:, : sizes.patterns]
    search = _Search.apply if torch.is_grad_enabled() else _forward
    weights = None if weights is None else weights.detach().contiguous()
    return search(sizes, rows.contiguous(), filters.contiguous(), weights)


def _tasks(sizes: Sizes, rows: int) -> tuple[int, int]:
    """How many tasks there are, one for each thread, and the rows of each."""
    work = rows * sizes.features * sizes.taps * sizes.patterns * sizes.places
    share = -(-rows // (ROWS * (torch.get_num_threads() if work > _A_THREAD else 1))) * ROWS
    return -(-rows // share), share


def _run(sizes: Sizes, backward: bool, room: Tensor, *arrays: Tensor) -> None:
    rows = arrays[0].shape[0]
    (tasks, share), program = _tasks(sizes, rows), machine.program(_KERNEL, sizes, backward)
    assert program is not None and room.shape[0] == tasks
    program([rows, share, room, *arrays], tasks)


def _forward(
    sizes: Sizes, rows: Tensor, filters: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    count = rows.shape[0]
    best, place = rows.new_empty(count, sizes.patterns), rows.new_empty(count, sizes.patterns)
    room = rows.new_empty(_tasks(sizes, count)[0], sizes.room)
    _run(sizes, False, room, rows, filters, filters if weights is None else weights, best, place)
    return best, place


class _Search(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, sizes: Sizes, rows: Tensor, filters: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        best, place = _forward(sizes, rows, filters, weights)
        ctx.sizes = sizes
        ctx.save_for_backward(rows, filters, weights, place)
        ctx.mark_non_differentiable(place)
        return best, place

    @staticmethod
    def backward(ctx: Any, pull: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        (rows, filters, weights, place), sizes = ctx.saved_tensors, ctx.sizes

        def plain(rows: Tensor, filters: Tensor) -> tuple[Tensor]:
            return _plain(sizes, rows, filters, weights)[:1]

        if torch.is_grad_enabled() or not on_host(pull):  # a higher derivative, or vmap
            return None, *torch.func.vjp(plain, rows, filters)[1]((pull,)), None
        missing, tasks = whole(sizes.features) - sizes.features, _tasks(sizes, len(rows))[0]
        turned = functional.pad(filters.permute(2, 1, 0), (0, missing)).contiguous()
        d_rows = machine.allocate(*rows.shape, dtype=rows.dtype)
        d_filters, room = rows.new_zeros(tasks, *turned.shape), rows.new_zeros(tasks, sizes.room)
        _run(sizes, True, room, rows, turned, pull.contiguous(), place, d_rows, d_filters)
        return None, d_rows, d_filters.sum(0)[..., : sizes.features].permute(2, 1, 0), None
