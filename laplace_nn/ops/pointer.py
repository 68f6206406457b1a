"""Eq. 13 at every step, each with a query and a pointer of its own:

    y[t] = sum_(u <= t) dt[u] * (sum_j pointer[t,j] * W_j(age of u)) * <query[t], key[u]> * value[u]

Queries, keys and values are `[B,T,H,D]`, for H heads, and pointers are `[B,T,H,L]`. `gaps` is
float64, `[B,T]` or `[1,T]`. The synapses, `[B,H*D*D,G,S]`, are the Laplace state of the outer
products of keys and values.
"""

import torch
from torch import Tensor

from laplace_nn.ops.chunks import outward, split
from laplace_nn.ops.discrete import BLOCK
from laplace_nn.ops.irregular import ages, borders, within
from laplace_nn.ops.system import System, round_like

CHUNK = 64  # long, because the synapses at every border are the larger cost


def pointer_scan(
    system: System,
    queries: Tensor,
    keys: Tensor,
    values: Tensor,
    pointers: Tensor,
    gaps: Tensor,
    synapses: Tensor,
    regular: bool,
) -> tuple[Tensor, Tensor]:
    """Every step's answer `[B,T,H,D]`, and the final synapses. `regular` gaps are all equal."""
    if not values.numel():
        return values, synapses
    answers = []
    # A block at a time, so that no temporary grows with the sequence.
    parts = (part.split(BLOCK, 1) for part in (queries, keys, values, pointers, gaps))
    for block in zip(*parts, strict=True):
        y, synapses = _scan_block(system, block, synapses, regular)
        answers.append(y)
    return torch.cat(answers, 1), synapses


def _scan_block(
    system: System, block: tuple[Tensor, ...], synapses: Tensor, regular: bool
) -> tuple[Tensor, Tensor]:
    queries, keys, values, pointers, gaps = block
    _, steps, heads, size = values.shape
    length = min(steps, CHUNK)
    pulses = values * gaps.to(values)[..., None, None]
    queries, keys, pulses, pointers, gaps = (
        split(part, length) for part in (queries, keys, pulses, pointers, gaps)
    )

    # 1. The synapses before each chunk.
    products = (keys[..., None] * pulses[..., None, :]).flatten(3)
    starts = borders(system, products[..., None], gaps, synapses)

    # 2. What each step reads from those synapses.
    grouped = pointers.unflatten(-1, system.weights.shape[:2])
    readout = round_like(system.readout(gaps.cumsum(-1)), values)
    read = torch.einsum("bcthgu,bctgus->bcthgs", grouped, readout)
    before = starts[:, :, :, :-1].to(values).unflatten(-1, (heads, size, size))
    chosen = torch.einsum("bcthgs,gsbchkd->bchtkd", read, before)
    y = (queries.transpose(2, 3)[..., None] * chosen).sum(-2)

    # 3. What it reads from its own chunk: attention, weighted by age.
    spaced = gaps[:1, :1] if regular else gaps  # at a constant dt, one chunk speaks for all
    weights = torch.einsum("bcthl,bctvl->bchtv", pointers, within(system, spaced, values))
    matches = torch.einsum("bcthk,bcvhk->bchtv", queries, keys)
    y = y + (weights * matches) @ pulses.transpose(2, 3)
    return y.transpose(2, 3).flatten(1, 2)[:, :steps], outward(starts)


def pointed(system: System, pointer: Tensor, gaps: Tensor) -> Tensor:
    """How much each step counts, `[B,T,H]`, for one `pointer` `[B,H,L]` after the last step."""
    return round_like(system.kernel(ages(gaps)) * gaps[..., None], pointer) @ pointer.mT
