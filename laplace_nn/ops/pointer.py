"""Eq. 13 at every step, each with a query and a pointer of its own:

    y[t] = sum_(u <= t) (sum_j pointer[t,j] * W_j(age of u)) * <query[t], key[u]> * value[u]

The synapses are the Laplace state, in R variables, of the outer products of keys and values.
This one scan serves `LaplaceMixer` and `EpisodicBlock`, which differ only in their `Ageing`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from laplace_nn.ops import varying
from laplace_nn.ops.chunks import join, pieces, split
from laplace_nn.ops.discrete import DiscreteSystem
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.irregular import IrregularChunks, ages
from laplace_nn.ops.masked import MaskedChunks
from laplace_nn.ops.system import System, round_like

CHUNK = 64  # long, because the synapses at every border are the larger cost
_PIECE = 2**11  # steps, over all rows and heads, that a CPU holds at once


class Heads(NamedTuple):
    """What each step gives its H heads."""

    queries: Tensor  # [B,T,H,K]
    keys: Tensor  # [B,T,H,K]
    values: Tensor  # [B,T,H,V]
    pointers: Tensor  # [B,T,H,L]


class Ageing(Protocol):
    """What time does to synapses, in chunks of `length` steps. B is 1 where rows are alike."""

    length: int
    # The synapses are `[B,H,K,R,V]` if true, and else `[B,H,K,V,R]`. Every step writes out a
    # product of K with the axis after it, so that should be the shorter one.
    values_last: bool

    def inject(self) -> Tensor:
        """The state after a chunk, from each of its inputs: `[B,chunks,u,R]`."""

    def borders(self, added: Tensor, synapses: Tensor) -> tuple[Tensor, Tensor]:
        """From what each chunk adds: the synapses before each, `[B,chunks,...]`, and after all."""

    def readouts(self, pointers: Tensor) -> Tensor:
        """`pointers` `[B,chunks,t,H,L]` as weights on the state before the chunk: `[...,R]`."""

    def pointed(self, pointers: Tensor) -> Tensor:
        """The same as weights on the chunk's own inputs: `[B,chunks,H,t,u]`."""


def pointer_scan(
    ageing: Callable[..., Ageing],
    heads: Heads,
    clock: tuple[Tensor | None, ...],
    synapses: Tensor,
    *,
    piece: int | None,
    low: torch.dtype,
) -> tuple[Tensor, Tensor]:
    """Every step's answer `[B,T,H,V]`, and the final synapses.

    Args:
        ageing: is called with a number of steps, and with their part of the `clock`.
        clock: tensors `[B,T]`, such as the gaps.
        piece: the most steps to take at once, so that no temporary grows with the sequence.
        low: the dtype of the products that do not reach the synapses.
    """
    whole: tuple[Any, ...] = (*heads, *clock)
    answers = []
    for part in [whole] if piece is None else pieces(piece, *whole):
        steps = part[0].shape[1]
        y, synapses = _scan(ageing(steps, *part[4:]), Heads(*part[:4]), synapses, low)
        answers.append(join(y, steps))
    return (torch.cat(answers, 1) if len(answers) > 1 else answers[0]), synapses


def _scan(time: Ageing, heads: Heads, synapses: Tensor, low: torch.dtype) -> tuple[Tensor, Tensor]:
    *parts, pointers = (split(part, time.length) for part in heads)
    queries, keys, values = (p.transpose(2, 3).contiguous() for p in parts)  # [B,chunks,H,t,...]
    inject, readouts = time.inject()[:, :, None], time.readouts(pointers).transpose(2, 3)

    # 1. What each chunk adds to the synapses.
    middle, last = (inject, values) if time.values_last else (values, inject)
    added = (keys[..., None] * middle[..., None, :]).flatten(4).mT @ last

    # 2. The synapses before each chunk, and after the last.
    starts, synapses = time.borders(added.unflatten(3, synapses.shape[2:4]), synapses)

    # 3. What each step reads from the synapses before its chunk.
    if time.values_last:  # as a matrix product, the probe's gradient is small too
        y = (queries[..., None] @ readouts[..., None, :]).flatten(4) @ starts.flatten(3, 4)
    else:
        chosen = (readouts @ starts.flatten(3, 4).mT).unflatten(4, starts.shape[3:5])
        y = (queries[..., None] * chosen).sum(4)

    # 4. What it reads from its own chunk: attention, weighted by age.
    matches = queries.to(low) @ keys.to(low).mT
    y = y + (matches * time.pointed(pointers).to(low)) @ values.to(low)
    return y.transpose(2, 3), synapses


class _Timeline:
    """The `Ageing` of any `System`, whose inputs are pulses of area `x * dt`."""

    values_last = False

    def __init__(self, chunks: varying.Chunks, state_shape: tuple[int, ...]) -> None:
        self.chunks, self.length, self.state_shape = chunks, chunks.length, state_shape

    def inject(self) -> Tensor:
        return self.chunks.inject().flatten(3)

    def borders(self, added: Tensor, synapses: Tensor) -> tuple[Tensor, Tensor]:
        flat = (part.flatten(-4, -2).unflatten(-1, self.state_shape) for part in (added, synapses))
        starts, final = varying.borders(self.chunks.spans(), *flat)
        return starts.reshape(added.shape), final.reshape(synapses.shape)

    def readouts(self, pointers: Tensor) -> Tensor:
        readout = self.chunks.read()
        grouped = pointers.unflatten(-1, readout.shape[3:5])
        return torch.einsum("bcthgu,bctgus->bcthgs", grouped, readout).flatten(4)

    def pointed(self, pointers: Tensor) -> Tensor:
        return self.chunks.pointed(pointers.transpose(2, 3))


def timeline_scan(
    system: System,
    table: Tensor,
    heads: Heads,
    gaps: Tensor | None,
    reset: Tensor | None,
    synapses: Tensor,
) -> tuple[Tensor, Tensor]:
    """`pointer_scan` on the units of a `system`, with synapses `[B,H*K*V,G,S]`.

    `table` is its `lag_table` up to `CHUNK`; `gaps` and `reset` are as for a `DiscreteSystem`.
    """
    (batch, _, count, size), shape = heads.values.shape, synapses.shape

    def ageing(steps: int, dt: "Tensor | None", cuts: "Tensor | None") -> Ageing:
        if dt is None or dt.dtype == torch.bool:
            return _Timeline(MaskedChunks(table, shape[3], steps, dt, cuts), shape[2:])
        return _Timeline(IrregularChunks(system, dt, cuts, table, CHUNK), shape[2:])

    piece = None
    if on_host(heads.values, synapses):
        piece = CHUNK * max(1, _PIECE // (CHUNK * batch * count))
    by_head = synapses.contiguous().flatten(2).unflatten(1, (count, -1, size))
    y, after = pointer_scan(ageing, heads, (gaps, reset), by_head, piece=piece, low=table.dtype)
    return y, after.reshape(shape)


def pointer_step(
    discrete: DiscreteSystem, heads: Heads, reset: Tensor | None, synapses: Tensor
) -> tuple[Tensor, Tensor]:
    """`timeline_scan` for one steady step: advance the synapses, and read their timeline."""
    batch, _, count, size = heads.values.shape
    products = (heads.keys[..., None] * heads.values[..., None, :]).flatten(2)
    timeline, synapses = discrete.scan(products, None, synapses, reset)
    matched = heads.queries.reshape(-1, 1, size) @ timeline.view(batch * count, size, -1)
    y = matched.view(batch * count, size, -1) @ heads.pointers.reshape(batch * count, -1, 1)
    return y.view(batch, 1, count, size), synapses


def pointed(system: System, pointer: Tensor, gaps: Tensor) -> Tensor:
    """How much each step counts, `[B,T,H]`, for one `pointer` `[B,H,L]` after the last step."""
    return round_like(system.kernel(ages(gaps)) * gaps[..., None], pointer) @ pointer.mT
