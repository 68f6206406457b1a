"""The mixer's timeline: `F(s)` at one rate for each octave, and its inverse.

A unit is Post's formula of order 2, with divided differences between neighbouring rates for the
derivative. That is exactly a cascade of three leaky integrators, so its kernel is positive and has
area 1. Rates an octave apart cancel only one digit, which float32 can spare.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.mixer.fading import NEVER

TAPS = 4  # of each convolution before the timeline
# Taps are stored this much smaller. Adam moves every weight alike, and theirs have far to go.
TAP_GAIN = 4.0
QUIET = 1.0  # a recall of less variance than this is not scaled up
EPSILON = 1e-5  # the same before the output
_ORDER = 2


def design(count: int) -> tuple[Tensor, Tensor]:
    """The rates `[count+1]` for each step, and the weights `[count,count]` from rates to units.

    Unit j peaks near `2^(j+1)` steps. The last rate never fades, and belongs to no unit.
    """
    # A step keeps 1/2, 3/4, 7/8, ... of a sum. These are exact in float32, so no rate drifts.
    rates = [-math.log1p(-(0.5 ** (octave + 1))) for octave in range(count)]
    weights = torch.zeros(count, count, dtype=torch.float64, device="cpu")
    for unit in range(count):
        cascade = rates[max(0, unit - _ORDER) : unit + 1]
        for index, rate in enumerate(cascade, unit + 1 - len(cascade)):
            others = (other / (other - rate) for other in cascade if other != rate)
            weights[unit, index] = rate * math.prod(others)
    return weights.new_tensor([*rates, NEVER]), weights


def neighbours(weights: Tensor) -> Tensor:
    """For each row, the sum of the one before and the one after."""
    padded = functional.pad(weights, (0, 0, 1, 1))
    return padded[:-2] + padded[2:]


def bump(
    centres: Tensor, log_widths: Tensor, surrounds: Tensor, octaves: Tensor, inverse: Tensor
) -> Tensor:
    """Pointers at `centres` `[...,H,1]`, as weights on the rates that fade: `[...,H,L]`.

    Each is a Gaussian over the units, less a share of their neighbours. `inverse` `[L,2L]` is the
    weights of `design` beside their `neighbours`.
    """
    # The centre's own square is left out, since the softmax cancels it.
    slopes = (-2.0 * log_widths).exp()[:, None] * octaves
    gaussian = (centres.sub(octaves, alpha=0.5) * slopes).softmax(-1)
    own, beside = (functional.hardshrink(gaussian, 1e-12) @ inverse).chunk(2, -1)
    return own.addcmul(beside, surrounds[:, None], value=-1)
