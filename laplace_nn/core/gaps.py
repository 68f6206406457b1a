"""`dt` for layers that count time in steps, and never in float64."""

from numbers import Real

import torch
from torch import Tensor

from laplace_nn.core import checks


def gaps_in_steps(
    x: Tensor, dt: checks.Times | None, step: float, dtype: torch.dtype
) -> tuple[Tensor, Tensor | None]:
    """`checks.steps`, with the gaps as multiples of `step`; None if all are known to be 1."""
    if dt is None or (isinstance(dt, Real) and dt == step):
        return x, None
    if isinstance(dt, Tensor) and dt.dtype == torch.bool:
        return checks.steps(x, dt.to(dtype))
    if isinstance(dt, Real):  # made on the device, and not copied there
        dt = x.new_full((), float(dt), dtype=dtype)
    x, gaps = checks.steps(x, dt)
    assert gaps is not None
    return x, (gaps.to(torch.promote_types(gaps.dtype, dtype)) / step).to(dtype)
