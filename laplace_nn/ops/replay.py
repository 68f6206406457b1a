"""Sharp recall: find the sights of a cue, take the one at the pointer, and play on from there.

Eq. 13 adds up every moment in proportion to its match, so many weak matches outvote a true one.
Here one sight answers. The work is linear in the history, and no value is read on the host.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops import sights
from laplace_nn.ops.evidence import weigh
from laplace_nn.ops.inspection import where
from laplace_nn.ops.likeness import pick
from laplace_nn.ops.moments import Moments
from laplace_nn.ops.track import Track

SHARPNESS = 200.0
_AROUND = math.log(2)  # "around then" is within a factor of 2
_POINTER = 0.7  # the share of the best score that a sight loses by being that far from the pointer
_RIVALS = 4  # sights that share in an answer


class Replay(NamedTuple):
    """What followed a cue, and where that comes from. Indices count the memory's moments.

    Where nothing is `found`, `score` to `last` describe the best candidate around the pointer.
    If there is none at all, the score is 0 and the indices are -1.

    Attributes:
        inputs: `[B,A,D,N]`, what was stored each delta after the sight. Zeros if none is found.
        sources: `[B,A,D]`, the moments that hold them; -1 for no match, a pause or the future.
        found: `[B,A]`, whether the cue was seen around then.
        score: `[B,A]`, how well the sight matches, up to 1.
        threshold: `[B]`, the least score of a match.
        age: `[B,A]`, how long ago the sight was.
        sight: `[B,A]`, the moment on which the cue's last item lies.
        first: `[B,A]`, the first moment of the stretch that looks like that item.
        last: `[B,A]`, its last moment.
    """

    inputs: Tensor
    sources: Tensor
    found: Tensor
    score: Tensor
    threshold: Tensor
    age: Tensor
    sight: Tensor
    first: Tensor
    last: Tensor


def replay(
    moments: Moments,
    ago: Tensor,
    deltas: Tensor,
    cue: Moments | None = None,
    *,
    dt: float,
    span: float,
    threshold: float | None = None,
    within: float | Tensor | None = None,
    slack: float | Tensor = 0.0,
    allowed: Tensor | None = None,
    sharpness: float = SHARPNESS,
    single_steps: int = 0,
) -> Replay:
    """What came `deltas` `[D]` after the sight of `cue` nearest to each age in `ago` `[A]`.

    Args:
        moments: the history, centred or not, in any precision. It may have holes.
        ago: the pointers, float64.
        deltas: the look-aheads, float64.
        cue: None is the end of the history, whose own scene is then never the answer.
        dt: the time between steps.
        span: how much of the cue's end counts.
        threshold: the least score of a match. None sets it from the scores of all sights.
        within: how far from a pointer a sight may be, one time or `[A]`. None is a factor of 2.
        slack: how far each pointer extends to either side; `within` counts from there.
        allowed: boolean `[B,K]`. Only a stretch that holds such a moment has a sight.
        sharpness: how quickly a sight loses its share in the answer as it falls behind the best.
        single_steps: how many of the newest moments are one sample each, however long their gap.
    """
    if not moments.vectors.shape[1]:  # one step of padding stands for an empty history
        moments = Moments(*(part.sum(1, keepdim=True) for part in moments))
    track = Track.of(moments, dt, single_steps)

    # 1. Score every moment by the whole cue.
    evidence = weigh(moments, track, cue, dt, span)
    least = evidence.threshold
    if threshold is not None:
        least = torch.full_like(least, threshold)

    # 2. The best place in each stretch of good scores is a sight.
    touches, plain = track.touches(dt), evidence.score.detach()
    runs = sights.stretches(plain, torch.minimum(least, evidence.threshold), touches)
    # Nothing has followed the present.
    is_sight = sights.best_of_each(plain, runs) & (plain > -1) & (evidence.time < 0)
    if cue is None:
        own = track.order == evidence.probes.places[:, :1]
        is_sight = is_sight & (runs.last < (runs.first * own).amax(1, keepdim=True))
    seen = runs.inside & (plain >= least[:, None])
    if allowed is not None:
        is_sight = is_sight & (runs.reduce(allowed.gather(1, track.order).long(), "amax") > 0)
    places, is_sight = where(is_sight)
    score, time, seen, first, last = (
        values.gather(1, places)
        for values in (evidence.score, evidence.time, seen, runs.first, runs.last)
    )

    # 3. Rank the sights by their score, and by how far they are from each pointer.
    begins, ends = track.start.gather(1, first), track.end.gather(1, last)
    distance = _distance(-begins, -ends, ago, within, slack, dt).to(score)
    around = is_sight[:, None] & (distance <= 1)
    best = torch.where(around, score[:, None], 0).amax(2, keepdim=True).clamp(min=1e-3)
    merit = score[:, None] / best - _POINTER * torch.where(seen[:, None], distance, 1)
    merit = torch.where(around, merit, -torch.inf)
    ranking = functional.pad(merit.detach() + 4 * seen[:, None], (0, _RIVALS), value=-torch.inf)
    rank, chosen = ranking.topk(_RIVALS)
    exists = rank > -torch.inf
    chosen = chosen * exists

    def of_chosen(values: Tensor) -> Tensor:
        return values.gather(1, chosen.flatten(1)).view(chosen.shape)

    def of_best(values: Tensor, otherwise: Tensor | float) -> Tensor:
        return torch.where(exists[..., 0], values.gather(1, chosen[..., 0]), otherwise)

    # 4. Play on from the best. Its rivals keep a small share, through which gradients flow.
    found = of_best(seen, False)
    sight = places.gather(1, chosen[..., 0])
    extent = sights.extent(evidence.last, touches, sight)
    times = (of_chosen(time) + evidence.probes.silence[:, None, None])[..., None] + deltas
    index = track.holding(times.flatten(1), evidence.filled, dt).view(times.shape)
    shares = _shares(merit.gather(2, chosen), exists, sharpness)
    sources = torch.where(found[..., None], index[:, :, 0], -1)
    weights = shares[..., None] * (index >= 0) * (sources >= 0)[:, :, None]
    played = pick(moments.vectors, index.clamp(min=0)).to(score)
    return Replay(
        (played * weights[..., None]).sum(2),
        sources,
        found,
        of_best(score.clamp(0, 1), 0),
        least,
        of_best(-time, ago),
        *(torch.where(exists[..., 0], track.order.gather(1, at), -1) for at in (sight, *extent)),
    )


def _distance(
    oldest: Tensor,
    newest: Tensor,
    ago: Tensor,
    within: float | Tensor | None,
    slack: float | Tensor,
    dt: float,
) -> Tensor:
    """From each pointer to each stretch `[B,C]`: `[B,A,C]`. 1 is as far as "around then" goes."""
    late, early = (ago - slack).clamp(min=0), ago + slack
    if within is None:
        oldest, newest, late, early = ((age + dt).log() for age in (oldest, newest, late, early))
        within = _AROUND
    outside = torch.maximum(newest[:, None] - early[:, None], late[:, None] - oldest[:, None])
    return outside.clamp(min=0) / (within[..., None] if isinstance(within, Tensor) else within)


def _shares(merit: Tensor, exists: Tensor, sharpness: float) -> Tensor:
    """A softmax with a heavy tail, so that a sharp answer still has a gradient."""
    merit = torch.where(exists, merit, 0)
    shares = (1 + sharpness / 4 * (merit[..., :1] - merit).abs()) ** -4 * exists
    return shares / shares.sum(-1, keepdim=True).clamp(min=1)
