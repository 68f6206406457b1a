"""The least score that is a match, from what the same cue scores elsewhere in the same memory.

No fixed score serves: a true sight at night scores less than a look-alike does in TV news.
"""

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.likeness import Space, pick
from laplace_nn.ops.track import Track

SAME = 0.7  # the likeness of two inputs that show one scene; such a score is always a match
_LOOK_ALIKE = 16  # the scene that marks chance; those that score more may be the true place
_FEW = 0.5  # chance in a memory of two scenes; it falls with the axes along which scenes differ
_KIN = 0.3  # a still's chance among unrelated scenes, since things of a kind are alike
_CUTS = 0.78  # the jumpiness of footage that cuts between such scenes; a walk has about 0.45
_FACTOR, _MARGIN = 1.5, 0.2  # by which a still must beat chance; one foreign cue in ten then does
_STEADY = 0.75  # a clip that wanders this much is a still with noise
_POOL = 1024  # parts of the history, of which each offers its best moment as a look-alike


@torch.no_grad()
def least_score(
    score: Tensor, items: Tensor, weights: Tensor, space: Space, vectors: Tensor, track: Track
) -> Tensor:
    """`[B]`, for a cue of `items` `[B,U,N]` with `weights` `[B,U]`, whose `score` `[B,K]` is that
    of `vectors` in the order of `track`."""
    # Chance moves a mean of different items less than it moves one: this is the ratio.
    wander = (weights[:, None] @ (items @ items.mT).square() @ weights[..., None]).sqrt().flatten()
    # A small memory has too few look-alikes to tell, so its own spread sets a floor.
    kin = _KIN * (space.jumpiness / _CUTS).clamp(max=1) ** 4 * wander
    floor = torch.maximum(kin, _FEW * space.narrowness) * wander
    chance = torch.maximum(_look_alike(score, space, vectors, track), floor)
    margin = _MARGIN * (wander / _STEADY).clamp(max=1)
    return (_FACTOR * chance + margin).clamp(_MARGIN / 2, SAME)


def _look_alike(score: Tensor, space: Space, vectors: Tensor, track: Track) -> Tensor:
    """Scenes that are like each other count once, so a place may recur any number of times."""
    around = functional.pad(score, (1, 1), value=-1)
    is_peak = (score >= around[:, :-2]) & (score >= around[:, 2:])
    peaks = torch.where(is_peak, score, 0).clamp(min=0)
    size, count = min(_POOL, score.shape[1]), track.real.sum(1, keepdim=True)
    part = (track.real.cumsum(1) - 1).clamp(min=0) * size // count.clamp(min=size)
    best = peaks.new_zeros(len(peaks), size).scatter_reduce(1, part, peaks, "amax")
    index = torch.where(peaks == best.gather(1, part), track.order, 0)
    index = index.new_zeros(best.shape).scatter_reduce(1, part, index, "amax")
    units = space.units(pick(vectors, index))
    for _ in range(_LOOK_ALIKE - 1):
        top = pick(units, best.argmax(1, keepdim=True))
        best = torch.where((units @ top.mT)[..., 0] < SAME, best, 0)
    return best.amax(1)
