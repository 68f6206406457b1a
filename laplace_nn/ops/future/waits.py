"""The distribution of a wait as a mixture of Post's kernels, which as densities are gammas."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_HALVINGS, _GRID = 12, 2048  # either narrows a quantile down, and Newton's steps finish it
_MOST_ROWS = 2**14  # that read the grid, since each holds all of it
_NEWTON = 3
_SOONEST = math.log(1e-12)
_TINY = 1e-290  # an incomplete gamma function below this has lost its digits


class Kernels(NamedTuple):
    """`J` gamma densities, for waits in units of the shortest. A kernel of order k has the shape
    k + 1. Both tensors are `[J]`."""

    shapes: Tensor
    rates: Tensor

    def log_density(self, wait: Tensor) -> Tensor:
        """`[...,J]` for `wait` `[...]`. Only a kernel of shape 1 has any density at 0."""
        scaled = wait[..., None] * self.rates
        logarithm = scaled.clamp(min=torch.finfo(scaled.dtype).tiny).log()
        return (self.shapes - 1) * logarithm - scaled + (self.rates.log() - self.shapes.lgamma())

    def log_tails(self, wait: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithms of each kernel's share up to `wait`, and beyond it; in float64."""
        scaled = wait.double()[..., None] * self.rates.double()
        return _log_tails(self.shapes.double(), scaled)

    def log_share(self, start: Tensor, end: Tensor) -> Tensor:
        """The logarithm of each kernel's share between two waits."""
        (before, beyond_start), (until, beyond) = self.log_tails(start), self.log_tails(end)
        early = until < beyond_start  # take the difference in the smaller tail
        larger, smaller = (
            torch.where(early, until, beyond_start),
            torch.where(early, before, beyond),
        )
        return larger + torch.log(-torch.expm1((smaller - larger).clamp(max=-1e-300)))

    def log_transform(self, s: Tensor) -> Tensor:
        """The logarithm of `E[exp(-s * wait)]`."""
        return -self.shapes * torch.log1p(s[..., None] / self.rates)

    @torch.no_grad()
    def quantile(self, log_weights: Tensor, q: Tensor, since: Tensor) -> Tensor:
        """The wait by which `q` of what is beyond `since` has come; in float64.

        `log_weights` `[...,J]` are those of the whole kernels.
        """
        kernels, log_weights = Kernels(*(part.double() for part in self)), log_weights.double()

        def log_beyond(wait: Tensor) -> Tensor:
            return (
                log_weights + _log_upper(kernels.shapes, wait[..., None] * kernels.rates)
            ).logsumexp(-1)

        since, q = since.double(), q.double()
        left = torch.log1p(-q.clamp(max=1 - 1e-16))
        target = log_beyond(since) + left
        # Bracket the logarithm of what is still to wait.
        low = torch.full_like(target, _SOONEST)
        high = (latest := ((kernels.shapes + 100) / kernels.rates).amax().log()).expand_as(target)
        if since.ndim or target.numel() > _MOST_ROWS:
            for _ in range(_HALVINGS):
                early = log_beyond(since + (middle := (low + high) / 2).exp()) > target
                low, high = torch.where(early, middle, low), torch.where(early, high, middle)
        else:  # one table of the kernels serves all
            grid = _SOONEST + (latest - _SOONEST) * torch.linspace(0, 1, _GRID).to(q)
            whole = _log_upper(kernels.shapes, since * kernels.rates)
            table = _log_upper(kernels.shapes, (since + grid.exp())[:, None] * kernels.rates)
            beyond = (log_weights + whole).softmax(-1) @ (table - whole).exp().T
            place = (beyond > left.exp()[..., None]).sum(-1).clamp(1, _GRID - 1)
            low, high = grid[place - 1], grid[place]
        guess = (low + high) / 2
        for _ in range(_NEWTON):
            beyond = log_beyond(wait := since + guess.exp())
            density = (log_weights + kernels.log_density(wait)).logsumexp(-1)
            move = ((beyond - target) / (density - beyond + guess).exp()).nan_to_num(0)
            guess = (guess + move).clamp(low, high)
        return torch.where(q >= 1, math.inf, since + guess.exp() * (q > 0))


def _log_tails(shapes: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """torch has no derivative in the shape, so that is taken from a central difference."""
    tails = _plain_log_tails(shapes.detach(), x)
    if not (shapes.requires_grad and torch.is_grad_enabled()):
        return tails
    with torch.no_grad():
        step = 1e-5 * shapes
        above, below = (_plain_log_tails(shapes + sign * step, x) for sign in (1, -1))
        slopes = [(up - down) / (2 * step) for up, down in zip(above, below, strict=True)]
    moved = shapes - shapes.detach()
    return tails[0] + slopes[0] * moved, tails[1] + slopes[1] * moved


def _plain_log_tails(shapes: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    return _log_lower(shapes, x), _log_upper(shapes, x)


def _log_lower(shapes: Tensor, x: Tensor) -> Tensor:
    """Where a tail underflows, the first term of its series is left."""
    x = x.clamp(_TINY, 1 / _TINY)
    tail, first = torch.special.gammainc(shapes, x), shapes * x.log() - x - (shapes + 1).lgamma()
    return torch.where(tail > _TINY, tail.clamp(min=_TINY).log(), first)


def _log_upper(shapes: Tensor, x: Tensor) -> Tensor:
    x = x.clamp(_TINY, 1 / _TINY)
    tail, first = torch.special.gammaincc(shapes, x), (shapes - 1) * x.log() - x - shapes.lgamma()
    # The next terms, in which lies all that is left of a very long wait's mean.
    first = first - torch.log1p((1 - shapes) / torch.maximum(x, 2 * shapes))
    return torch.where(tail > _TINY, tail.clamp(min=_TINY).log(), first)
