"""Eq. 13 at every step, each with a query and a pointer of its own:

    y[t] = sum_(u <= t) dt[u] * (sum_j pointer[t,j] * W_j(age of u)) * <query[t], key[u]> * value[u]

The synapses, `[B,H*D*D,G,S]`, are the Laplace state of the outer products of keys and values.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from laplace_nn.ops.carry import Spans
from laplace_nn.ops.chunks import join, pieces, split
from laplace_nn.ops.cpu import synapses as cpu
from laplace_nn.ops.discrete import DiscreteSystem
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.irregular import IrregularChunks, ages
from laplace_nn.ops.masked import MaskedChunks
from laplace_nn.ops.system import System, round_like
from laplace_nn.ops.varying import Chunks, borders

CHUNK = 64  # long, because the synapses at every border are the larger cost
_PIECE = 2**12  # steps, over all rows and heads, that a CPU holds at once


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
    parts, (batch, _, count, _) = [(*heads, gaps, reset)], heads.values.shape
    if on_host(heads.values, synapses):
        parts = pieces(CHUNK * max(1, _PIECE // (CHUNK * batch * count)), *parts[0])
    answers = []
    for index, (*given, dt, cuts) in enumerate(parts):
        piece = Heads(*given)
        chunks: Chunks
        if dt is None or dt.dtype == torch.bool:
            chunks = MaskedChunks(table, synapses.shape[3], piece.values.shape[1], dt, cuts)
        else:
            chunks = IrregularChunks(system, dt, cuts, table, CHUNK)
        empty, final = alone and index == 0, not alone or index < len(parts) - 1
        y, synapses = _scan_piece(chunks, piece, synapses, empty, final)
        answers.append(y)
    return (torch.cat(answers, 1) if len(answers) > 1 else y), synapses


def _scan_piece(
    chunks: Chunks, heads: Heads, synapses: Tensor, empty: bool, final: bool
) -> tuple[Tensor, Tensor]:
    """The synapses may be known to be `empty` at first, and the `final` ones may not be wanted."""
    queries, keys, values, pointers = (split(part, chunks.length) for part in heads)

    # 1. What each step reads from its own chunk: attention, weighted by age.
    matches = queries.transpose(2, 3) @ keys.permute(0, 1, 3, 4, 2)
    weights = chunks.pointed(pointers.transpose(2, 3))
    y = ((weights * matches) @ values.transpose(2, 3)).transpose(2, 3)

    # 2. What it reads from the synapses before its chunk.
    if values.shape[1] > 1 or final or not empty:
        readout = chunks.read()
        grouped = pointers.unflatten(-1, readout.shape[3:5])
        readouts = torch.einsum("bcthgu,bctgus->bcthgs", grouped, readout).flatten(4)
        parts = [queries, keys, values, readouts]
        inject, spans = chunks.inject().flatten(3), chunks.spans()
        plain = partial(_from_synapses, inject, spans, final)
        if cpu.applies(parts, inject, synapses, CHUNK):
            earlier, synapses = cpu.recall(
                parts, inject, spans, synapses, plain, longest=CHUNK, empty=empty, final=final
            )
        else:
            earlier, synapses = plain(synapses, *parts)
        y = earlier + y
    return join(y, heads.values.shape[1]), synapses


def _from_synapses(
    inject: Tensor, spans: Spans, final: bool, synapses: Tensor, *parts: Tensor
) -> tuple[Tensor, Tensor]:
    """Write each chunk to the synapses, and answer from those before it.

    `parts` are the queries, keys, values and read-outs, `[B,chunks,t,H,D or G*S]`.
    """
    # With time innermost, the products over two axes of features are fast.
    queries, keys, values, readouts = (part.permute(0, 1, 3, 4, 2).contiguous() for part in parts)
    count, size = values.shape[2:4]
    products = (keys[..., None, :] * values[..., None, :, :]).flatten(2, 4)
    added = (products @ inject).unflatten(-1, synapses.shape[2:])
    starts, synapses = borders(spans, added, synapses, final=final)
    chosen = (starts.flatten(3).unflatten(2, (count, -1)) @ readouts).unflatten(3, (size, size))
    return (queries[..., None, :] * chosen).sum(3).permute(0, 1, 4, 2, 3), synapses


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
