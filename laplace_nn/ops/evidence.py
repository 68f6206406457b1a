"""Score every moment of a history against a whole cue."""

from typing import NamedTuple

import torch
from torch import Tensor

from laplace_nn.ops import chance
from laplace_nn.ops.alignment import Alignment, Probes, choose_probes
from laplace_nn.ops.inspection import where
from laplace_nn.ops.likeness import Space, pick
from laplace_nn.ops.moments import Moments
from laplace_nn.ops.track import Track

_HALF = 0.5  # the likeness at which two inputs are more alike than not
_CANDIDATES = 4096  # moments on which the whole cue is laid, besides any that are half like it
_ENDING = 3  # items, of which a sight must show one; a passer-by may hide the very last
_MOST_OFFSET = 0.9  # so that something is left of a steady cue
_BETTER = 0.02  # by how much a place inside a run of steps must beat its end


class Evidence(NamedTuple):
    """What a cue says of each moment. The first four are `[B,K]`, in the order of the track."""

    score: Tensor  # up to 1; -1 where the cue cannot be
    time: Tensor  # where in the moment the cue's last item lies
    last: Tensor  # the likeness of that item alone
    filled: Tensor  # false for padding and zeros
    threshold: Tensor  # [B], the least score of a match
    probes: Probes


def weigh(moments: Moments, track: Track, cue: Moments | None, dt: float, span: float) -> Evidence:
    """The evidence of the last `span` of `cue`, or with None, of the history's own end."""
    vectors, given = moments.vectors, moments if cue is None else cue
    dtype = torch.promote_types(vectors.dtype, torch.float32)
    space = Space.of(vectors, track.order, track.real.sum(1, keepdim=True), dtype)
    probes = choose_probes(given, dt, span)
    shown, weights = space.units(pick(given.vectors, probes.places)), probes.weights.to(dtype)
    likeness, filled = space.likeness(vectors, track.order, shown)
    filled, ends = filled & track.real, -probes.silence[:, None]

    # 1. Take the cue's own light and weather out of its items.
    before = track.end < ends - probes.lags.amax(1, keepdim=True)
    others = filled & before if cue is None else filled
    mix = _without_offset(shown, weights, (likeness * others[..., None]).amax(1))
    likeness, items = likeness @ mix * filled[..., None], mix.mT @ shown

    # 2. Lay the cue over the moments that might show its end.
    borders = track.borders()
    own = likeness, borders, ends
    if cue is not None:
        steps = Track.of(cue, dt, cue.vectors.shape[1])
        own = space.likeness(cue.vectors, steps.order, items)[0], steps.borders(), ends
    ending = (likeness[..., :_ENDING] * (weights[:, None, :_ENDING] > 0)).amax(2)
    rough = torch.where(filled, ending.detach(), -1)
    least = rough.topk(min(_CANDIDATES, rough.shape[1])).values[:, -1:].clamp(max=_HALF)
    differs = (torch.linalg.vecdot(shown, shown[:, :1]) < _HALF) & (weights > 0)
    held = torch.where(differs, probes.lags - dt, torch.inf).amin(1, keepdim=True).clamp(min=0)
    alignment = Alignment(probes, (likeness, borders), own, dt, span)
    fit, time = _lay(alignment, track, filled & (rough >= least), held)

    # 3. A sight shows what the cue ends on. A plain view of that counts, whatever led up to it.
    last = likeness[..., 0]
    score = torch.minimum(fit, ending / _HALF).maximum(last - _HALF)
    score = torch.where(filled & (weights[:, :1] > 0), score, -1)
    threshold = chance.least_score(score, items, weights, space, vectors, track)
    score = torch.where(last >= chance.SAME, score.maximum(threshold[:, None]), score)
    return Evidence(score, time, last.detach(), filled, threshold, probes)


def _without_offset(items: Tensor, weights: Tensor, best: Tensor) -> Tensor:
    """The map `[B,U,U]` that takes the items' mean out of each, and leaves it at unit length.

    Only as much goes as nothing stored explains, by the `best` likeness `[B,U]` of each item. So
    an exact copy stays as it is.
    """
    share = (1 - (best.clamp(0, 1) * weights).sum(1)).clamp(max=_MOST_OFFSET)
    mix = torch.diag_embed(torch.ones_like(weights)) - share[:, None, None] * weights[..., None]
    return mix / torch.linalg.vector_norm(mix.mT @ items, dim=2).clamp(min=1e-6)[:, None]


def _lay(alignment: Alignment, track: Track, wanted: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """The fit `[B,K]` of the `wanted` moments, and its time. The cue may end inside a run of
    steps, once that has lasted as long as the cue has `held` its last scene."""

    def at(times: Tensor, mask: Tensor) -> Tensor:
        places, chosen = where(mask)
        fit = torch.where(chosen, alignment.fit(times.gather(1, places)), -1)
        return fit.new_full(mask.shape, -1).scatter(1, places, fit)

    inner = torch.minimum(track.start + held, track.end)
    at_end, inside = at(track.end, wanted), at(inner, wanted & (inner < track.end))
    better = inside > at_end + _BETTER
    return torch.where(better, inside, at_end), torch.where(better, inner, track.end)
