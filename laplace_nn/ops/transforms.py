"""Operators that move and combine events without leaving the Laplace domain.

A transform is `[...,L]`, sampled at `rates` `[L]`. An event at distance a is `exp(-s a)`.

Examples:
    >>> rates = torch.tensor([0.1, 0.2])
    >>> two, five = translate(torch.ones(2), rates, 2), translate(torch.ones(2), rates, 5)
    >>> torch.allclose(subtract(five, two), torch.exp(-3 * rates))
    True
"""

import torch
from torch import Tensor

_LARGEST_EXPONENT = 700.0  # float64 holds its exponential, so a zero stays zero


def translate(transform: Tensor, rates: Tensor, delta: Tensor | float) -> Tensor:
    """Move everything `delta` further from the present, or closer if it is negative (Eq. 7).

    `delta` is one number, or broadcasts against the axes before L. Nothing is dropped: an event
    that is moved past the present exceeds 1. `LaplaceFuture.wait` lets predictions arrive.
    """
    _same_units(transform, rates)
    shift = torch.as_tensor(delta, dtype=torch.float64, device=transform.device)
    factor = (-shift[..., None] * rates).clamp(max=_LARGEST_EXPONENT).exp()
    return (transform * factor).to(transform.dtype)


def add(first: Tensor, second: Tensor) -> Tensor:
    """The sum of two independent times: their convolution."""
    _same_units(first, second)
    return first * second


def subtract(first: Tensor, second: Tensor) -> Tensor:
    """`first` less the time of `second`, a single event of size 1: their cross-correlation.

    It undoes `add` for any `second`. A unit at which `second` has underflowed gives zero.
    """
    _same_units(first, second)
    lost = second.abs() < torch.finfo(second.dtype).tiny
    return torch.where(lost, 0, first / torch.where(lost, 1, second))


def _same_units(first: Tensor, second: Tensor) -> None:
    if not (first.is_floating_point() and second.is_floating_point()):
        raise TypeError(f"expected floating-point tensors; got {first.dtype} and {second.dtype}")
    if not first.ndim or first.shape[-1:] != second.shape[-1:]:
        raise ValueError(
            "both must end in the same axis of L units; "
            f"got shapes {list(first.shape)} and {list(second.shape)}"
        )
