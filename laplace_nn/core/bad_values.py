"""The one rule for values that would spoil a memory.

Where reading them is free, they raise, and nothing is stored. Elsewhere, as on a GPU or in a
compiled graph, the bad batch row is kept out of the state, and its output is NaN.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.ops.inspection import on_host


def per_row(values: Tensor, like: Tensor) -> Tensor:
    """`[B]` as `[B,1,...]`, to broadcast against `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


def screen_input(
    x: Tensor, gaps: Tensor | None, largest: float, *, wait: bool = False
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Apply the rule before the work, for a state that is too large to look through after it.

    Returns `x` `[B,T,N]` and `gaps` `[B,T]` with zeros in the bad rows, and which rows `[B]` are
    valid, for `mark_invalid`. That is None if all are known to be.
    """
    if not x.numel():
        return x, gaps, None
    values = x.detach()
    valid = torch.maximum(values.amax((1, 2)), -values.amin((1, 2))) < largest
    # `torch.compile(dynamic=True)` cannot format a float, which it makes symbolic.
    if not torch.compiler.is_compiling() and checks.require(
        valid, f"x holds NaN, infinite or huge (over {largest:g}) values; nothing stored", wait=wait
    ):
        return x, gaps, None
    if gaps is not None:
        valid = valid & gaps.isfinite().all(1)
        gaps = torch.where(valid[:, None], gaps, gaps.new_zeros(()))
    return torch.where(per_row(valid, x), x, 0), gaps, valid


def seen_finite(parts: Sequence[Tensor]) -> bool:
    """The usual case, in which `screen_state` has nothing to do, at the least cost to a step."""
    return on_host(parts[0]) and math.isfinite(sum([part.sum().item() for part in parts]))


def screen_state(after: Sequence[Tensor], before: Sequence[Tensor]) -> Sequence[Tensor]:
    """Apply the rule after the work: a row of `after` that is not finite goes back to
    `before`. Counters, being whole numbers, go on."""
    # No flatten, which would copy a state that is a permuted view.
    sums = [p.detach().sum(tuple(range(1, p.ndim))) for p in after if p.is_floating_point()]
    valid = sum(sums[1:], sums[0]).isfinite()
    if checks.require(valid, "x holds NaN, infinite or huge values; the state is unchanged"):
        return after
    return [
        torch.where(per_row(valid, new), new, old) if new.is_floating_point() else new
        for new, old in zip(after, before, strict=True)
    ]


def mark_invalid(y: Tensor, valid: Tensor | None) -> Tensor:
    """NaN in the rows that are not `valid` `[B]`: what could not be refused must not look right."""
    return y if valid is None else torch.where(per_row(valid, y), y, torch.nan)
