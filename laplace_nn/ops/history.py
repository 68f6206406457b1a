"""Recall straight from the inputs. Every weight change has rank one, so

    p(delta) = sum_t dt * W(age of t) * <f~(t), q_delta> * f(t)

needs no synapses at all. The work is linear in the history, a block at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from laplace_nn.ops.discrete import BLOCK, DiscreteSystem
from laplace_nn.ops.irregular import ages

# Ages [B,T] -> how much a step of that age counts in each of A read-outs, [B,T,A], float64.
Weigh = Callable[[Tensor], Tensor]


class Stream(NamedTuple):
    """A stretch of input, and the working memory just before it."""

    origin: Tensor  # [B,N,G,S]
    inputs: Tensor  # [B,T,N]
    gaps: Tensor | None  # [B,T]; None is the regular step


def read_history(
    discrete: DiscreteSystem, stream: Stream, queries: Tensor, weigh: Weigh, mask: Tensor | None
) -> Tensor:
    """Probe with working memories `queries` `[B,D,N,L]`. Returns `[B,A,D,N]`."""
    durations = discrete.durations(stream.inputs, stream.gaps)
    age, state = ages(durations), stream.origin
    batch, deltas, features, _ = queries.shape
    total = queries.new_zeros(batch, weigh(age[:, :0]).shape[2], deltas, features)
    if mask is None:
        # Filtering and projecting commute, and D queries are far fewer than N features.
        per_group = queries.to(state).unflatten(-1, discrete.system.weights.shape[:2])
        state = torch.einsum("bdngu,bngs->bdgus", per_group, state).flatten(2, 3)
        discrete, columns = discrete.per_unit(), queries.transpose(1, 2).flatten(2)
    for steps, x, gaps in discrete.blocks(stream.inputs, stream.gaps, BLOCK):
        weights = (weigh(age[:, steps]) * durations[:, steps, None]).to(x)
        if mask is None:
            matches, state = discrete.scan((x @ columns).unflatten(-1, (deltas, -1)), gaps, state)
            total = total + _sum_over_time(weights, matches.sum(-1).to(x), x)
        else:
            contexts, state = discrete.scan(x, gaps, state)
            matches = torch.einsum("btnl,bdnl->btdn", contexts.to(x), queries) @ mask.T.to(x)
            total = total + torch.einsum("bta,btdn->badn", weights, matches * x[:, :, None])
    return total


def _sum_over_time(weights: Tensor, matches: Tensor, x: Tensor) -> Tensor:
    """`bta,btd,btn->badn`, through the smaller of the intermediate products."""
    if weights.shape[2] <= x.shape[2]:
        return torch.einsum("btad,btn->badn", weights[..., None] * matches[:, :, None], x)
    return torch.einsum("bta,btdn->badn", weights, matches[..., None] * x[:, :, None])
