"""The arguments of a `LaplaceFuture`, checked and with their defaults."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.timescales import Timescales, design

_FADED = 10.0  # the default horizon, in time constants of the slowest integrator


def spectrum(rho: float | Sequence[float] | Tensor, shared: bool, pairs: str) -> tuple[float, ...]:
    """The forgetting rates."""
    try:
        values = torch.atleast_1d(torch.as_tensor(rho, dtype=torch.float64, device="cpu"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"rho must be a number or a sequence of numbers, not {rho!r}") from error
    below = values <= 1 if pairs == "next" else values < 1
    if values.ndim > 1 or not len(values) or not ((values > 0) & below).all():
        raise ValueError(
            'rho must be one value or several, each above 0 and below 1 (or 1, with pairs="next"); '
            f"got {rho}"
        )
    if len(values) > 1 and (shared or pairs == "next"):
        raise ValueError('rho must be one value with shared=True or pairs="next"')
    return tuple(values.tolist())


def cells(
    scales: Timescales, dt: float, horizon: float | None, resolution: float | None, pairs: str
) -> tuple[float, float, int]:
    """The horizon, the resolution, and the number of cells W."""
    if pairs == "next":
        if horizon is not None or resolution is not None:
            raise ValueError('pairs="next" learns any wait, and takes no horizon or resolution')
        return math.inf, dt, 0
    if horizon is None:
        system = design(scales).system
        horizon = max(scales.tau_max, _FADED / float(system.integrators(system.rates).min()))
    horizon = checks.positive("horizon", horizon)
    resolution = checks.positive("resolution", dt if resolution is None else resolution)
    if resolution > horizon:
        raise ValueError(
            f"the resolution ({resolution:g}; by default dt) must not exceed "
            f"the horizon ({horizon:g}), or no lag could be learned"
        )
    return horizon, resolution, math.ceil(horizon / resolution - 1e-9) + 2
