"""Other ways to find a place again. They get the memory's features, and always answer."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

_WINDOW = 10  # stored frames, over which SeqSLAM evens out the contrast
_PACES = 8  # that SeqSLAM tries to an octave


def distances(stored: Tensor, second: Tensor) -> Tensor:
    """`[second, stored]`: one less the cosine, around the mean of the stored frames."""
    centre = stored.mean(0)
    return 1 - normalize(second - centre, dim=1) @ normalize(stored - centre, dim=1).T


def enhance(distance: Tensor) -> Tensor:
    """SeqSLAM's local contrast: each distance as a z-score among those of its stored neighbours."""
    enhanced = torch.empty_like(distance)
    for frame in range(distance.shape[1]):
        near = distance[:, max(0, frame - _WINDOW // 2) : frame + _WINDOW // 2 + 1]
        enhanced[:, frame] = (distance[:, frame] - near.mean(1)) / near.std(1).clamp(min=1e-6)
    return enhanced


def search(slowest: float, fastest: float) -> Tensor:
    """Paces at even ratios, with both ends."""
    low, high = math.log2(slowest), math.log2(fastest)
    return 2 ** torch.linspace(low, high, math.ceil(_PACES * (high - low)) + 1, dtype=torch.float64)


def seqslam(distance: Tensor, paces: Tensor) -> int:
    """The stored frame that ends the cheapest straight line through `distance` `[cue, stored]`.

    Milford & Wyeth, "SeqSLAM: Visual route-based navigation for sunny summer days and stormy
    winter nights", ICRA 2012.
    """
    length, frames = distance.shape
    lags = (paces[:, None] * torch.arange(length - 1, -1, -1) + 0.5).floor().long()
    lines = torch.arange(frames)[:, None, None] - lags  # [ends, paces, cue]
    cost = distance[torch.arange(length), lines.clamp(min=0)].sum(2)
    return int(cost.masked_fill(lines[..., 0] < 0, math.inf).amin(1).argmin())
