"""`pointer.py` on the units of any `System`, as `EpisodicBlock` needs it."""

import torch
from torch import Tensor

from laplace_nn.ops import varying
from laplace_nn.ops.discrete import DiscreteSystem
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.irregular import IrregularChunks, ages
from laplace_nn.ops.masked import MaskedChunks
from laplace_nn.ops.pointer import CHUNK, Ageing, Heads, pointer_scan
from laplace_nn.ops.system import System, round_like

_PIECE = 2**11  # steps, over all rows and heads, that a CPU holds at once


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
