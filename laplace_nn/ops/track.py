"""Moments on an axis of time, and which of them holds a given time."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.moments import Moments


class Track(NamedTuple):
    """The times of moments, which are minus their ages. All are `[B,K]`; padding comes first."""

    order: Tensor  # each one's index among the moments as given
    real: Tensor  # false for padding
    opens: Tensor  # the time of the step before the first
    start: Tensor  # of the first step
    end: Tensor  # of the last

    @classmethod
    def of(cls, moments: Moments, dt: float, single_steps: int) -> Self:
        """The newest `single_steps` moments are one sample each, however long their gap."""
        real = moments.duration > 0
        order = real.to(torch.uint8).argsort(dim=1, stable=True)
        earliest = -moments.oldest.amax(1, keepdim=True)
        opens, end = (
            torch.where(real, -age, earliest).gather(1, order)
            for age in (moments.oldest, moments.newest)
        )
        single = order >= order.shape[1] - single_steps
        start = torch.where(single, end, torch.minimum(opens + dt, end))
        return cls(order, real.gather(1, order), opens, start, end)

    def borders(self) -> Tensor:
        """`[B,K-1]`, the times at which the next moment becomes the nearest one."""
        middles = (self.end[:, :-1] + self.start[:, 1:]) / 2
        return torch.where(self.real[:, :-1], middles, -torch.inf).detach()

    def touches(self, dt: float) -> Tensor:
        """Whether each moment follows the one before it without a hole."""
        follows = self.opens[:, 1:] - self.end[:, :-1] < dt / 2
        return functional.pad(follows & self.real[:, :-1], (1, 0))

    def holding(self, times: Tensor, filled: Tensor, dt: float) -> Tensor:
        """The index of the `filled` moment at each of `times` `[B,any]`, to a step, or -1."""
        following = functional.pad(self.end.diff(dim=1), (0, 1), value=dt)
        closes = self.end + following.clamp(max=dt) / 2
        place = torch.searchsorted(closes, times.detach()).clamp(max=closes.shape[1] - 1)
        holds = (times > self.opens.gather(1, place)) & (times <= closes.gather(1, place))
        return torch.where(holds & filled.gather(1, place), self.order.gather(1, place), -1)
