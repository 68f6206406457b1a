"""Eq. 13 at every step, each with a query and a pointer of its own:

    y[t] = sum_(u <= t) (sum_j pointer[t,j] * W_j(age of u)) * <query[t], key[u]> * value[u]

The synapses are the Laplace state, in R variables, of the outer products of keys and values.
This one scan serves `LaplaceMixer` and `EpisodicBlock`, which differ only in their `Ageing`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from laplace_nn.ops.chunks import join, pieces, split

CHUNK = 64  # long, because the synapses at every border are the larger cost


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
