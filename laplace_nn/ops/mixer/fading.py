"""Sums that fade at real rates, as matrix products.

Time is in steps of the layer's `dt`. A reset is a gap of `FOREVER`, which even the slowest rate,
`NEVER`, does not outlast. Lags are sums of gaps and never differences of times, so they stay exact
in float32 after any pause.
"""

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.chunks import join, split

FOREVER, NEVER = 1e30, 1e-27


def fade(exponent: Tensor) -> Tensor:
    """`exp(-exponent)`, but 0 far below the last digit, before it can make denormal numbers."""
    limit, least = (46, 2e-20) if exponent.dtype == torch.float64 else (21, 1e-9)
    return functional.hardshrink(exponent.clamp(max=limit).neg().exp(), least)


def lags(gaps: Tensor) -> Tensor:
    """From `[...,steps]`, the time from step u to step t, `[...,t,u]`; `FOREVER` for u > t."""
    step = torch.arange(gaps.shape[-1], device=gaps.device)
    ahead = step[:, None] - step
    return torch.where(ahead < 0, FOREVER, (gaps[..., None] * (ahead > 0)).cumsum(-2))


def faded_sums(x: Tensor, gaps: Tensor, rates: Tensor, groups: tuple[int, ...] = ()) -> Tensor:
    """`sum_(u <= t) exp(-rate * lag) * x[u]` for `x` `[B,R,steps,N]` and `gaps` `[B or 1,steps]`.

    One product is quadratic in the steps. Each of `groups` first divides their number.
    """
    if not groups:
        return fade(lags(gaps)[:, None] * rates[:, None, None]) @ x
    gaps = split(gaps, groups[0])
    inner = fade(lags(gaps)[:, None] * rates[:, None, None, None]) @ split(x, groups[0], 2)
    ends = faded_sums(inner[:, :, :, -1], gaps.sum(-1), rates, groups[1:])
    before = functional.pad(ends, (0, 0, 1, -1))[:, :, :, None]
    kept = fade(gaps.cumsum(-1)[:, None] * rates[:, None, None])[..., None]
    return join(torch.addcmul(inner, kept, before), x.shape[2], 2)
