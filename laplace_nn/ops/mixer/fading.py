"""Sums that fade at real rates, as matrix products.

Time is in steps of the layer's `dt`. A reset is a gap of `FOREVER`, which even the slowest rate,
`NEVER`, does not outlast. Lags are sums of gaps and never differences of times, so they stay exact
in float32 after any pause.
"""

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.chunks import join, open_count, split
from laplace_nn.ops.inspection import is_symbolic

FOREVER, NEVER = 1e30, 1e-27
_GROUP = 16
_WIDEST = 1024  # steps in a group, where a tracer hides the length and the depth must be fixed


def fade(exponent: Tensor) -> Tensor:
    """`exp(-exponent)`, but 0 far below the last digit, before it can make denormal numbers."""
    limit, least = (46, 2e-20) if exponent.dtype == torch.float64 else (21, 1e-9)
    return functional.hardshrink(exponent.clamp(max=limit).neg().exp(), least)


def lags(gaps: Tensor) -> Tensor:
    """From `[...,steps]`, the time from step u to step t, `[...,t,u]`; `FOREVER` for u > t."""
    step = torch.arange(gaps.shape[-1], device=gaps.device)
    ahead = step[:, None] - step
    return torch.where(ahead < 0, FOREVER, (gaps[..., None] * (ahead > 0)).cumsum(-2))


def faded_sums(x: Tensor, gaps: Tensor, rates: Tensor, steps: int, span: int = 1) -> Tensor:
    """`sum_(u <= t) exp(-rate * lag) * x[u]` for `x` `[B,R,places,N]` and `gaps` `[B or 1,places]`.

    A place stands for `span` of the sequence's `steps`. One product is quadratic in the places, so
    many are first summed in groups.
    """
    if span >= _WIDEST if is_symbolic(steps) else x.shape[2] <= 2 * _GROUP + 1:
        return fade(lags(gaps)[:, None] * rates[:, None, None]) @ x
    count = open_count(steps, span * _GROUP) if is_symbolic(steps) else None
    gaps, grouped = split(gaps, _GROUP, 1, count), split(x, _GROUP, 2, count)
    inner = fade(lags(gaps)[:, None] * rates[:, None, None, None]) @ grouped
    ends = faded_sums(inner[:, :, :, -1], gaps.sum(-1), rates, steps, span * _GROUP)
    before = shifted(ends, 0.0, 2)[:, :, :, None]
    kept = fade(gaps.cumsum(-1)[:, None] * rates[:, None, None])[..., None]
    return join(torch.addcmul(inner, kept, before), x.shape[2], 2)


def shifted(x: Tensor, first: Tensor | float, axis: int) -> Tensor:
    """`x` one place later along `axis`, with `first` in front, and of the same size."""
    place = torch.arange(x.shape[axis], device=x.device)
    later = x.index_select(axis, (place - 1).clamp(min=0))
    return torch.where(place.view(-1, *[1] * (x.ndim - 1 - axis)) == 0, first, later)
