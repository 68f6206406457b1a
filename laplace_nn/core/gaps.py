"""`dt` for layers that count time in steps, and never in float64."""

from numbers import Real

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.ops.inspection import unwatched

_TIE = 1e-15  # in steps: too short to age anything, and yet not the 0 that is padding
_LONG = 1e15  # beyond it, the full checks decide
_FEW = 64  # gaps that Python reads faster than torch


def gaps_in_steps(
    x: Tensor,
    dt: checks.Times | None,
    step: float,
    dtype: torch.dtype,
    mask: Tensor | None = None,
    ties: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """`x` with its padding zeroed, and the gaps as multiples of `step`; None if all are known to
    be 1. In the result, 0 is padding. So is a `dt` of 0, unless those are `ties`."""
    real = None if mask is None else checks.flags("mask", x, mask)
    if dt is None or (isinstance(dt, Real) and dt == step):
        return (x, None) if real is None else checks.steps(x, real.to(dtype))
    if real is None and isinstance(dt, Tensor) and dt.dtype == dtype and _ordinary(x, dt, step):
        return x, dt if step == 1 else dt / step
    if isinstance(dt, Tensor) and dt.dtype == torch.bool:
        gaps = checks.gaps(x, dt.to(dtype), real)
    else:
        if isinstance(dt, Real):  # made on the device, and not copied there
            dt = x.new_full((), float(dt), dtype=dtype)
        gaps = checks.gaps(x, dt, real)
        gaps = (gaps.to(torch.promote_types(gaps.dtype, dtype)) / step).to(dtype)
        if ties:
            gaps = gaps.clamp(min=_TIE) if real is None else gaps.clamp(min=_TIE) * real
    return torch.where(gaps[..., None] == 0, 0, x), gaps


def _ordinary(x: Tensor, dt: Tensor, step: float) -> bool:
    """One look shows that `dt` is valid, and has no padding or tie. That spares a step much."""
    if torch.is_grad_enabled():  # autograd must save copies, which the caller cannot overwrite
        return False
    if not unwatched(x, dt) or dt.shape != x.shape[:2] or not dt.numel():
        return False
    seen = dt.tolist() if dt.numel() <= _FEW else [torch.stack(dt.aminmax()).tolist()]
    least = _TIE * step
    return all(least < gap < _LONG for row in seen for gap in row)
