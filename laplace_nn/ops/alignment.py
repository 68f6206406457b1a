"""Lay a cue over every moment of a history, and score how well the two sequences agree.

A few items stand for the cue, spaced as a working memory is: closely near its end, and widely
further back. Each may be found early or late, at a price that is scale-invariant too: being out
by a fifth of its lag costs the same at any lag.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.likeness import directions
from laplace_nn.ops.moments import Moments

_PROBES = 16
_STRETCH = 0.5  # the cosine that an item loses by being out by its whole lag
_SAME = 0.8  # items of the cue with this cosine show one scene
_BETTER = 0.02  # by how much a place inside a run of steps must beat its end


class Probes(NamedTuple):
    """The items that stand for a cue, newest first. The first is its last that is not zeros."""

    vectors: Tensor  # [B,U,N]
    lags: Tensor  # [B,U], before the first
    weights: Tensor  # [B,U]; they sum to 1, or to 0 if the cue has faded
    places: Tensor  # [B,U], among the cue's moments
    silence: Tensor  # [B], from the first to the cue's end


class Alignment(NamedTuple):
    """How well the cue agrees with the history, at each of some places."""

    fit: Tensor  # the weighted mean cosine of all the probes
    score: Tensor  # the same of the best ending of the cue, less for a shorter one
    time: Tensor  # where in the moment the last item lies


def choose_probes(cue: Moments, dt: float, span: float) -> Probes:
    """Weigh the last `span` of `cue` evenly on a log axis of age, and pick items by weight."""
    near = max(dt, span / 8)
    reach = span + dt
    mass = ((cue.oldest.clamp(max=reach) + near) / (cue.newest.clamp(max=reach) + near)).log()
    present = torch.linalg.vector_norm(cue.vectors, dim=-1) > 0
    mass = torch.where(present & (cue.duration > 0), mass, 0).flip(1)
    order = (mass == 0).to(torch.uint8).argsort(dim=1, stable=True)
    before = functional.pad(mass.gather(1, order).cumsum(1), (1, 0))
    total, steps = before[:, -1:], mass.shape[1]

    count = min(_PROBES, steps)
    place = torch.arange(count, device=mass.device)
    rank = torch.searchsorted(before, total * place / count, right=True) - 1
    rank = ((rank - place).cummax(1).values + place).clamp(max=steps)  # no item twice
    weights = before.gather(1, rank).diff(dim=1, append=total) / total.clamp(min=1e-300)
    index = steps - 1 - order.gather(1, rank.clamp(max=steps - 1))
    ages = cue.newest.gather(1, index)
    vectors = cue.vectors.take_along_dim(index[..., None], 1)
    lags = torch.where(weights > 0, ages - ages[:, :1], 0)
    return Probes(vectors, lags, weights, index, ages[:, 0])


def align(
    probes: Probes,
    cosines: Tensor,
    start: Tensor,
    end: Tensor,
    places: Tensor,
    dt: float,
    runs: bool,
) -> Alignment:
    """Lay the cue's last item on each of the moments `places` `[B,C]`.

    The moments last from `start` to `end` `[B,K]`, and have `cosines` `[B,U,K]` with the probes.
    If `runs`, a moment may be many steps, and the cue may end within it.
    """
    lags, weights = probes.lags[:, 1:, None], probes.weights[..., None].to(cosines)
    slope = _STRETCH / (lags + dt)
    # The best of `cosine - slope * distance` over all moments is a running maximum from each side.
    earlier = (cosines[:, 1:] + slope * end[:, None]).cummax(2).values
    earlier = functional.pad(earlier, (1, 0), value=-torch.inf)
    later = (cosines[:, 1:] - slope * start[:, None]).flip(2).cummax(2).values.flip(2)
    later = functional.pad(later, (0, 1), value=-torch.inf)
    share = weights.cumsum(1).clamp(min=1e-30).rsqrt()
    last = cosines[:, :1].gather(2, places[:, None])

    def at(time: Tensor) -> Alignment:
        wanted = time[:, None] - lags
        index = torch.searchsorted(end, wanted.flatten(1)).view(wanted.shape)
        early = (start.gather(1, index.flatten(1)).view(wanted.shape) - wanted).clamp(min=0)
        here = cosines[:, 1:].gather(2, index) - slope * early
        shift = slope * wanted
        around = torch.maximum(earlier.gather(2, index) - shift, later.gather(2, index + 1) + shift)
        best = torch.maximum(here, around).to(cosines).clamp(min=0)
        sums = (torch.cat([last, best], 1) * weights).cumsum(1)
        return Alignment(sums[:, -1], (sums * share).amax(1), time)

    ends = end.gather(1, places)
    at_end = at(ends)
    if not runs:
        return at_end
    # Also try the place at which the moment has lasted as long as the cue's last scene.
    held = (_last_scene(probes) - dt).clamp(min=0)
    inside = at(torch.minimum(start.gather(1, places) + held, ends))
    better = inside.fit > at_end.fit + _BETTER
    return Alignment(*(torch.where(better, *pair) for pair in zip(inside, at_end, strict=True)))


def _last_scene(probes: Probes) -> Tensor:
    """How long the cue has shown what it ends on, `[B,1]`; infinite if it shows nothing else."""
    units = directions(probes.vectors)[0]
    differs = (torch.linalg.vecdot(units, units[:, :1]) < _SAME) & (probes.weights > 0)
    return torch.where(differs, probes.lags, torch.inf).amin(1, keepdim=True)
