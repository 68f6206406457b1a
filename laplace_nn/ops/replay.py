"""Sharp recall: find the sights of a cue, take the one at the pointer, and play on from there.

Eq. 13 adds up every moment in proportion to its match, so many weak matches outvote a true one.
Here one sight answers. The work is linear in the history, and no value is read on the host.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.alignment import align, choose_probes
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.likeness import likeness
from laplace_nn.ops.moments import Moments

SHARPNESS = 200.0
_AROUND = math.log(2)  # "around then" is within a factor of 2
_POINTER = 0.7  # the fit that a sight loses by being that far from the pointer
_IN_SIGHT = 0.6  # of the best cosine with the cue's last item
_MISSES = 256  # moments that are scored although they do not reach that
_RIVALS = 4  # sights that share in an answer
_THRESHOLDS = (0.4, 0.7)  # the least score that can be a match, and one that always is
_STANDS_OUT, _LOOK_ALIKE = 1.5, 16  # in between, a match scores 1.5 times the 16th best sight
_DEVIATIONS = 3.5  # and among few sights, this many times the cosine that chance gives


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


class _Track(NamedTuple):
    """The moments on an axis of time, which is minus their age. Padding comes first."""

    order: Tensor  # [B,K], each one's index among the moments as given
    opens: Tensor  # the time of the step before the first
    start: Tensor  # of the first step
    end: Tensor  # of the last


class _Stretches(NamedTuple):
    """Runs of moments that look like the cue's last item. Any other moment is its own stretch."""

    matches: Tensor  # [B,K], true within such a run
    eligible: Tensor  # those and the nearest misses, unless they are the cue itself
    first: Tensor  # where the stretch of each moment begins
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
    from_end: bool = False,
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
        allowed: boolean `[B,K]`. A sight is a match only if its stretch holds such a moment.
        from_end: count the deltas from the end of the sight's scene.
        sharpness: how quickly a sight loses its share in the answer as it falls behind the best.
        single_steps: how many of the newest moments are one sample each, however long their gap.
    """
    if not moments.vectors.shape[1]:  # one step of padding stands for an empty history
        moments = Moments(*(part.sum(1, keepdim=True) for part in moments))
    track = _track(moments, dt, single_steps)
    probes = choose_probes(moments if cue is None else cue, dt, span)
    dtype = torch.promote_types(moments.vectors.dtype, torch.float32)
    probes = probes._replace(vectors=probes.vectors.to(dtype))

    # 1. Find the stretches that look like the cue's last item.
    cosines, filled = likeness(moments.vectors, track.order, probes.vectors)
    filled = filled & (moments.duration.gather(1, track.order) > 0)
    own = track.order == probes.places[:, :1] if cue is None else None
    stretches = _stretches(cosines[:, 0].detach(), track, filled, own, dt)

    # 2. Lay the whole cue over them. The best place in each is a sight.
    places, eligible = _where(stretches.eligible)
    runs = single_steps < moments.vectors.shape[1]
    aligned = align(probes, cosines * filled[:, None], track.start, track.end, places, dt, runs)
    stretch = stretches.first.gather(1, places)
    best = _best_of_each(aligned.fit.detach(), eligible, stretch, moments.vectors.shape)
    kept, is_sight = _where(best & (aligned.time < 0))  # nothing has followed the present
    fit, score, time, places = (values.gather(1, kept) for values in (*aligned, places))
    matches, first, last = (
        values.gather(1, places) for values in (stretches.matches, stretches.first, stretches.last)
    )
    if threshold is None:
        others = filled & ~stretches.matches
        least = _threshold(score.detach() * (is_sight & matches), cosines[:, 0].detach(), others)
    else:
        least = score.new_full(score.shape[:1], threshold)
    seen = matches & (score >= least[:, None]) & (score > 0)
    if allowed is not None:
        before = functional.pad(allowed.gather(1, track.order).cumsum(1), (1, 0))
        seen = seen & (before.gather(1, last + 1) > before.gather(1, first))

    # 3. Rank the sights by their fit, and by how far they are from each pointer.
    begins, ends = track.start.gather(1, first), track.end.gather(1, last)
    distance = _distance(-begins, -ends, ago, within, slack, dt).to(dtype)
    merit = fit[:, None] - _POINTER * torch.where(seen[:, None], distance, 1)
    merit = torch.where(is_sight[:, None] & (distance <= 1), merit, -torch.inf)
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
    times = of_chosen((ends if from_end else time) + probes.silence[:, None])[..., None] + deltas
    index = _moment_at(times.flatten(1), track, filled, dt).view(times.shape)
    shares = _shares(merit.gather(2, chosen), exists, sharpness)
    sources = torch.where(found[..., None], index[:, :, 0], -1)
    weights = shares[..., None] * (index >= 0) * (sources >= 0)[:, :, None]
    rows = torch.arange(index.shape[0], device=index.device).view(-1, 1, 1, 1)
    played = moments.vectors[rows, index].to(dtype)
    return Replay(
        (played * weights[..., None]).sum(2),
        sources,
        found,
        of_best(score.clamp(0, 1), 0),
        least,
        of_best(-time, ago),
        *(of_best(track.order.gather(1, each), -1) for each in (places, first, last)),
    )


def _track(moments: Moments, dt: float, single_steps: int) -> _Track:
    real = moments.duration > 0
    order = real.to(torch.uint8).argsort(dim=1, stable=True)
    earliest = -moments.oldest.amax(1, keepdim=True)
    opens, end = (
        torch.where(real, -age, earliest).gather(1, order)
        for age in (moments.oldest, moments.newest)
    )
    single = order >= order.shape[1] - single_steps
    return _Track(order, opens, torch.where(single, end, torch.minimum(opens + dt, end)), end)


def _stretches(
    cosine: Tensor, track: _Track, filled: Tensor, own: Tensor | None, dt: float
) -> _Stretches:
    """`cosine` is with the cue's last item, and `own` marks that item if the history holds it."""
    place = torch.arange(cosine.shape[1], device=cosine.device).expand(cosine.shape)
    touches = track.opens - track.end.roll(1, 1) < dt / 2

    def cut(level: Tensor | float) -> tuple[Tensor, Tensor]:
        """Which moments reach `level`, and the first moment of the stretch of each."""
        inside = filled & (cosine >= level)
        continues = inside & inside.roll(1, 1) & touches
        return inside, torch.where(continues, 0, place).cummax(1).values

    def past(level: Tensor | float) -> Tensor:
        """The moments before the cue's own stretch."""
        if own is None:
            return filled
        return filled & (place < (cut(level)[1] * own).amax(1, keepdim=True))

    level = _IN_SIGHT * torch.where(past(_IN_SIGHT), cosine, 0).amax(1, keepdim=True)
    matches, first = cut(level)
    # The cue's own stretch is cut at a lower level, or its fringe would count as a sight.
    allowed = past(0.75 * level)
    misses = functional.pad(torch.where(allowed & ~matches, cosine, -2), (0, _MISSES), value=-2)
    eligible = allowed & (cosine >= misses.topk(_MISSES).values[:, -1:])
    last = place.scatter_reduce(1, first, place, "amax").gather(1, first)
    return _Stretches(matches, eligible, first, last)


def _where(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The places `[B,C]` at which `mask` holds, in order, then others; and `mask` at them."""
    places = (~mask).to(torch.uint8).argsort(dim=1, stable=True)
    if on_host(mask):  # the others would only be masked
        places = places[:, : max([1, *mask.sum(1).tolist()])]
    return places, mask.gather(1, places)


def _best_of_each(fit: Tensor, eligible: Tensor, stretch: Tensor, size: torch.Size) -> Tensor:
    """Mark the best `fit` in each `stretch`, in a history of `size` `[B,K,N]`.

    Of fits that differ only by noise the last counts: what follows a steady scene is what ends it.
    """

    def per_stretch(values: Tensor, how: str) -> Tensor:
        reduced = values.new_zeros(size[:2])
        return reduced.scatter_reduce(1, stretch, values, how, include_self=False).gather(
            1, stretch
        )

    peak = per_stretch(torch.where(eligible, fit, -2), "amax")
    # Noise keeps the best fit from 1, and makes the fits jitter. Either may have another cause
    # (a noisy cue, distinct frames), so the smaller estimate holds.
    steps = per_stretch(eligible.to(fit), "sum")
    lack = (1 - peak).clamp(0, 0.2) * (steps / 8).clamp(max=10 / size[2] ** 0.5)
    inner = eligible & (stretch.roll(1, 1) == stretch) & (stretch.roll(-1, 1) == stretch)
    bend = (fit.roll(1, 1) - 2 * fit + fit.roll(-1, 1)).abs()
    jitter = 3 * per_stretch(bend * inner, "sum") / (steps - 2).clamp(min=1)
    noise = torch.where(steps > 2, torch.minimum(lack, jitter), lack)
    place = torch.arange(fit.shape[1], device=fit.device)
    tied = eligible & (fit >= peak - noise - 1e-5)
    return place == per_stretch(torch.where(tied, place, -1), "amax")


def _threshold(scores: Tensor, cosines: Tensor, others: Tensor) -> Tensor:
    """A match stands out from the `scores` of look-alikes, or where those are few, from the chance
    `cosines` of all `others`. Noise in a cue lowers these along with a true match."""
    ranked = functional.pad(scores, (0, 2 * _LOOK_ALIKE)).topk(2 * _LOOK_ALIKE).values
    chance = ((cosines.square() * others).sum(1) / others.sum(1).clamp(min=1)).sqrt()
    bounds = [
        _IN_SIGHT * ranked[:, 0],
        _STANDS_OUT * ranked[:, _LOOK_ALIKE - 1],
        _DEVIATIONS * chance * (ranked[:, -1] <= 0),
    ]
    return torch.stack(bounds).amax(0).clamp(*_THRESHOLDS)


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


def _moment_at(times: Tensor, track: _Track, filled: Tensor, dt: float) -> Tensor:
    """The index of the moment that holds each of `times` `[B,any]`, to the nearest step, or -1."""
    following = functional.pad(track.end.diff(dim=1), (0, 1), value=dt)
    closes = track.end + following.clamp(max=dt) / 2
    place = torch.searchsorted(closes, times.detach()).clamp(max=closes.shape[1] - 1)
    holds = (times > track.opens.gather(1, place)) & (times <= closes.gather(1, place))
    return torch.where(holds & filled.gather(1, place), track.order.gather(1, place), -1)


def _shares(merit: Tensor, exists: Tensor, sharpness: float) -> Tensor:
    """A softmax with a heavy tail, so that a sharp answer still has a gradient."""
    merit = torch.where(exists, merit, 0)
    shares = (1 + sharpness / 4 * (merit[..., :1] - merit).abs()) ** -4 * exists
    return shares / shares.sum(-1, keepdim=True).clamp(min=1)
