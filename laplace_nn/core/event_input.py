"""Events as `LaplaceFuture` takes them: amounts `[B,T,N]`, or symbols `[B,T]` with -1 for none."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.bad_values import screen_input
from laplace_nn.ops.inspection import is_concrete

_LARGEST_EVENT = 10**6  # a prediction is cubic in the input, and sums of them must fit float32
_AMOUNTS_AT_ONCE = 2**21


class EventInput(NamedTuple):
    """Checked input. Where values could not be read, a bad row has become padding."""

    x: Tensor
    dt: Tensor | None  # [B,T]; None if every step takes the layer's own
    reset: Tensor | None
    valid: Tensor | None  # [B], for `mark_invalid`
    masked: bool = False  # `dt` came as booleans: each is the layer's own, or 0

    def amounts(self, count: int, dtype: torch.dtype) -> Tensor:
        """`x` as `[B,T,N]`."""
        if self.x.ndim == 3:
            return self.x.to(dtype)
        return (self.x[..., None] == torch.arange(count, device=self.x.device)).to(dtype)

    def pieces(self, count: int) -> list["EventInput"]:
        """Stretches of steps whose `amounts` take little more memory."""
        if self.x.ndim == 3 or not self.x.numel():
            return [self]
        length = max(1, _AMOUNTS_AT_ONCE // (len(self.x) * count))
        pieces = []
        for start in range(0, self.x.shape[1], length):
            dt, reset = (v if v is None else v[:, start : start + length] for v in self[1:3])
            pieces.append(self._replace(x=self.x[:, start : start + length], dt=dt, reset=reset))
        return pieces


def are_symbols(values: Any, axes: int) -> bool:
    """It is a tensor of whole numbers with so many axes."""
    whole = (torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)
    return isinstance(values, Tensor) and values.dtype in whole and values.ndim == axes


def check_shape(x: Tensor, count: int) -> None:
    """`x` has one of the two forms, for `count` symbols."""
    if not are_symbols(x, 2):
        checks.tensor("x", x, "B,T,N", N=count)


def read(
    x: Tensor, dt: checks.Times | None, reset: Tensor | None, count: int, step: float, wait: bool
) -> EventInput:
    """Check the values of a call. `step` is the layer's own dt, and `wait` as in `checks`."""
    reset, mask = checks.reset(x, reset), isinstance(dt, Tensor) and dt.dtype == torch.bool
    if isinstance(dt, Tensor) and mask:
        dt = dt.double() * step
    given = x
    if x.ndim == 2:
        # One amount a step stands in for the symbols, and is NaN for one that does not exist.
        given = x = x.long()
        times = checks.steps(x[..., None], dt, wait=wait)[1]
        if mask and times is not None:
            given = x = torch.where(times == 0, -1, x)
        known = (x >= -1) & (x < count)
        checks.require(known, f"symbols must be from 0 to {count - 1}, or -1 for none", wait=wait)
        x = torch.where(known, 0.0, torch.nan)[..., None]
    else:
        x, times = checks.steps(x.to(torch.promote_types(x.dtype, torch.float32)), dt, wait=wait)
        if times is not None and not mask and is_concrete(x) and (wait or x.is_cpu):
            _warn_of_ties(given.detach()[times == 0])
    x, times, valid = screen_input(x, times, _LARGEST_EVENT, wait=wait)
    if given.ndim == 2:
        x = given if valid is None else torch.where(valid[:, None], given, -1)
    if valid is not None and reset is not None:
        reset = reset & valid[:, None]
    return EventInput(x, times, reset, valid, mask)


def _warn_of_ties(padding: Tensor) -> None:
    """Padding `[steps,N]` may hold anything, but ones among zeros were probably meant as events."""
    ones = padding == 1
    if (ones.any(1) & (ones | (padding == 0)).all(1)).any():
        warnings.warn(
            "x holds events at steps with dt=0, which are padding, so they are left out. For "
            "events at one time, pass x as symbols [B,T], or put them in one step; for padding, "
            "set x to 0 or give dt as booleans",
            stacklevel=5,
        )
