"""Eq. 13 at every step, each with a query and a pointer of its own:

    y[t] = sum_(u <= t) dt[u] * (sum_j pointer[t,j] * W_j(age of u)) * <query[t], key[u]> * value[u]

The synapses, `[B,H*D*D,G,S]`, are the Laplace state of the outer products of keys and values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from laplace_nn.ops.chunks import join, pieces, split
from laplace_nn.ops.discrete import DiscreteSystem
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.irregular import IrregularChunks, ages
from laplace_nn.ops.masked import MaskedChunks
from laplace_nn.ops.system import System, round_like
from laplace_nn.ops.varying import Chunks

CHUNK = 128  # long, because the synapses at every border are the larger cost
_IRREGULAR_CHUNK = 64  # there every pair of steps has a kernel to work out
_PIECE = 2**19  # products of keys and values that a CPU holds at once, so that they stay in cache


class Heads(NamedTuple):
    """What each step gives its H heads."""

    queries: Tensor  # [B,T,H,D], as are the next two
    keys: Tensor
    values: Tensor
    pointers: Tensor  # [B,T,H,L]


def pointer_scan(
    system: System,
    table: Tensor,
    heads: Heads,
    gaps: Tensor | None,
    reset: Tensor | None,
    synapses: Tensor,
    *,
    alone: bool = False,
) -> tuple[Tensor, Tensor]:
    """Every step's answer `[B,T,H,D]`, and the final synapses.

    `table` is the system's `lag_table` up to `CHUNK`; `gaps` and `reset` are as for a
    `DiscreteSystem`. `alone` says that the synapses are zeros, and the final ones are not wanted.
    """
    parts = [(*heads, gaps, reset)]
    if on_host(heads.values, synapses):
        parts = pieces(CHUNK * max(1, _PIECE // (CHUNK * synapses.shape[:2].numel())), *parts[0])
    answers = []
    for index, (*given, dt, cuts) in enumerate(parts):
        piece = Heads(*given)
        chunks: Chunks
        if dt is None or dt.dtype == torch.bool:
            chunks = MaskedChunks(table, synapses.shape[3], piece.values.shape[1], dt, cuts)
        else:
            chunks = IrregularChunks(system, dt, cuts, table, _IRREGULAR_CHUNK)
        empty, final = alone and index == 0, alone and index == len(parts) - 1
        y, synapses = _scan_piece(chunks, piece, synapses, empty, final)
        answers.append(y)
    return (torch.cat(answers, 1) if len(answers) > 1 else y), synapses


def _scan_piece(
    chunks: Chunks, heads: Heads, synapses: Tensor, empty: bool, final: bool
) -> tuple[Tensor, Tensor]:
    """The synapses may be known to be `empty` before the piece, or unwanted after a `final` one."""
    # [B,chunks,H,D,t]: with time innermost, the products over two axes of features are fast.
    queries, keys, values = (
        split(part, chunks.length).permute(0, 1, 3, 4, 2).contiguous() for part in heads[:3]
    )
    pointers = split(heads.pointers, chunks.length).transpose(2, 3)
    several, (count, size) = values.shape[1] > 1, values.shape[2:4]

    # 1. What each step reads from its own chunk: attention, weighted by age.
    y = (chunks.pointed(pointers) * (queries.mT @ keys)) @ values.mT

    # 2. The synapses before each chunk.
    starts = synapses[:, None]
    if several or not final:
        products = (keys[..., None, :] * values[..., None, :, :]).flatten(2, 4)
        added = (products @ chunks.inject().flatten(3)).unflatten(-1, synapses.shape[2:])
        starts, synapses = chunks.borders(added, synapses, final=not final)

    # 3. What each step reads from those.
    if several or not empty:
        readout = chunks.read()
        grouped = pointers.unflatten(-1, readout.shape[3:5])
        read = torch.einsum("bchtgu,bctgus->bchtgs", grouped, readout).flatten(4)
        chosen = starts.to(read).flatten(3).unflatten(2, (count, -1)) @ read.mT
        y = y + (queries[..., None, :] * chosen.unflatten(3, (size, size))).sum(3).mT
    return join(y.transpose(2, 3), heads.values.shape[1]), synapses


def pointer_step(
    discrete: DiscreteSystem, heads: Heads, reset: Tensor | None, synapses: Tensor
) -> tuple[Tensor, Tensor]:
    """`pointer_scan` for one steady step: advance the synapses, and read their timeline."""
    batch, _, count, size = heads.values.shape
    products = (heads.keys[..., None] * heads.values[..., None, :]).flatten(2)
    timeline, synapses = discrete.scan(products, None, synapses, reset)
    matched = heads.queries.reshape(-1, 1, size) @ timeline.view(batch * count, size, -1)
    y = matched.view(batch * count, size, -1) @ heads.pointers.reshape(batch * count, -1, 1)
    return y.view(batch, 1, count, size), synapses


def pointed(system: System, pointer: Tensor, gaps: Tensor) -> Tensor:
    """How much each step counts, `[B,T,H]`, for one `pointer` `[B,H,L]` after the last step."""
    return round_like(system.kernel(ages(gaps)) * gaps[..., None], pointer) @ pointer.mT
