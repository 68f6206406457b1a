"""From a score for every moment to the separate times at which a cue was seen."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

_FALLS = 0.6  # a stretch ends where its score falls to this share of a match's, or of its peaks'
_STEADY = 8  # moments that must tie, and three quarters of their stretch, to be a steady scene
_ROUNDING = 1e-5


class Stretches(NamedTuple):
    """Runs of moments that score well. Any other moment is a stretch by itself. All `[B,K]`."""

    inside: Tensor  # true within such a run
    first: Tensor  # where the stretch of each moment begins
    last: Tensor

    def reduce(self, values: Tensor, how: str) -> Tensor:
        """For each moment, the `how` of `values` over its stretch."""
        total = torch.zeros_like(values)
        return total.scatter_reduce(1, self.first, values, how, include_self=False).gather(
            1, self.first
        )


def stretches(score: Tensor, threshold: Tensor, touches: Tensor) -> Stretches:
    """They reach below the `threshold` `[B]`, so that noise there does not cut one in two."""
    wide = _runs((score >= _FALLS * threshold[:, None]) & (score > 0), touches)
    # Scores span less than 4, so with this lift a running maximum starts anew in each run.
    lift = 4.0 * wide.first.double()
    before = (score + lift).cummax(1).values - lift
    after = (score - lift).flip(1).cummax(1).values.flip(1) + lift
    return _runs(wide.inside & (score >= _FALLS * torch.minimum(before, after)), touches)


def in_sight(score: Tensor, threshold: Tensor, touches: Tensor) -> Tensor:
    """The moments that are matches, and keep most of the best score of their stretch."""
    peak = stretches(score, threshold, touches).reduce(score, "amax")
    return (score >= threshold[:, None]) & (score >= _FALLS * peak)


def best_of_each(score: Tensor, runs: Stretches) -> Tensor:
    """Mark the best `score` in each stretch. Where those differ only by noise the last counts:
    what follows a steady scene is what ends it."""
    place = _places(score)
    peak, steps = runs.reduce(score, "amax"), runs.last - runs.first + 1
    # Noise keeps the best score from 1, and makes the scores jitter. Either may have another
    # cause (a noisy cue, distinct frames), so the smaller estimate holds.
    bend = (score.roll(1, 1) - 2 * score + score.roll(-1, 1)).abs()
    bend = runs.reduce(bend * ((place > runs.first) & (place < runs.last)), "sum")
    noise = torch.minimum(3 * bend / steps, (4 * (1 - peak)).clamp(max=0.1 * peak))
    ties = runs.reduce((score >= peak - noise).long(), "sum")
    noise = torch.where((ties >= _STEADY) & (4 * ties >= 3 * steps), noise, 0)
    tied = score >= peak - noise.clamp(min=0) - _ROUNDING
    return place == runs.reduce(torch.where(tied, place, -1), "amax")


def extent(likeness: Tensor, touches: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """The first and last moments around `places` `[B,A]` that keep most of their `likeness`."""
    place, here = _places(likeness)[:, None], places[..., None]
    alike = likeness[:, None] >= _FALLS * likeness.gather(1, places)[..., None]
    joined = (alike | (place == here))[..., :-1] & (alike | (place == here))[..., 1:]
    begins = functional.pad(~(joined & touches[:, None, 1:]), (1, 0), value=True)
    first = torch.where(begins & (place <= here), place, 0).amax(2)
    return first, torch.where(begins & (place > here), place, place.shape[2]).amin(2) - 1


def _runs(inside: Tensor, touches: Tensor) -> Stretches:
    place = _places(inside)
    first = torch.where(inside & inside.roll(1, 1) & touches, 0, place).cummax(1).values
    return Stretches(inside, first, place.scatter_reduce(1, first, place, "amax").gather(1, first))


def _places(like: Tensor) -> Tensor:
    return torch.arange(like.shape[1], device=like.device).expand(like.shape)
