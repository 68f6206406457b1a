"""The one door to the mixer's scans. `chunked` gives the shapes and the equation."""

import torch
from torch import Tensor

from laplace_nn.ops.inspection import is_symbolic
from laplace_nn.ops.mixer import chunked, compiled
from laplace_nn.ops.mixer.fading import NEVER, fade, faded_sums
from laplace_nn.ops.pointer import Heads


def scan(
    heads: Heads,
    state: Tensor,
    gaps: Tensor | None,
    rates: Tensor,
    kept: Tensor,
    low: torch.dtype,
    in_place: bool,
) -> tuple[Tensor, Tensor]:
    """Every step's answer, and the final state.

    `gaps` is None for whole steps, each of which leaves `kept` `[1,1,R]` of the state. `low` is
    the least dtype for products that do not reach the state.
    """
    steps = heads.values.shape[1]
    single = not is_symbolic(steps) and steps == 1
    if (native := compiled.applies(heads, state, gaps)) or single:
        kept = kept if gaps is None else fade(gaps[..., None] * rates)
    if native:
        return compiled.scan(heads, state, gaps, rates, kept, in_place)
    if single:
        return chunked.step(heads, state, kept, in_place)
    return chunked.scan(heads, state, gaps, rates, low)


def running_total(x: Tensor, before: Tensor, gaps: Tensor | None) -> Tensor:
    """`before` `[B,N]` plus the sum of `x` `[B,T,N]` so far. Give `gaps` if they hold resets."""
    if gaps is None:
        return before[:, None] + x.cumsum(1)
    sums = faded_sums(x[:, None], gaps, x.new_full((1,), NEVER), x.shape[1])[:, 0]
    return sums.addcmul(before[:, None], fade(gaps.cumsum(1) * NEVER)[..., None])
