"""One gap by itself, as a layer's input: the timeline of the event before it.

A coarse timeline tells milliseconds from days, and a fine one tells nearby gaps apart. Both lie
evenly in log time, around the typical gap.
"""

import torch
from torch import Tensor

from laplace_nn.ops.mixer.fading import fade

_OCTAVES = 16  # of the coarse timeline, to each side
_FINE_OCTAVES, _FINE_UNITS = 5, 6  # to each side, and in each octave
_ORDER = 64  # of a fine unit, which is then about as wide as two of them are apart
WEIGHT_STD = 0.4  # of the first projection of this code
SIZE = 2 * _OCTAVES + 1 + 2 * _FINE_OCTAVES * _FINE_UNITS + 1


def design() -> tuple[Tensor, Tensor]:
    """The rates of the coarse units and of the fine ones, for each step."""
    coarse = torch.arange(-_OCTAVES, _OCTAVES + 1, device="cpu").double()
    count = _FINE_OCTAVES * _FINE_UNITS
    return 2**coarse, 2 ** (torch.arange(-count, count + 1, device="cpu").double() / _FINE_UNITS)


def read(gaps: Tensor, coarse: Tensor, fine: Tensor) -> Tensor:
    """From `gaps` `[...]`, in steps, to `[...,SIZE]`."""
    # F(s) of that event is exp(-s * gap). Neighbouring rates differ most where s * gap is near 1.
    transform = fade(gaps[..., None] * coarse)
    blurred = torch.cat([4 * (transform[..., :-1] - transform[..., 1:]), transform[..., -1:]], -1)
    # Post's kernels, each of height 1.
    ratio = (gaps[..., None] * fine).clamp(1e-3, 1e3)
    return torch.cat([blurred, fade(_ORDER * (ratio - 1 - ratio.log()))], -1)
