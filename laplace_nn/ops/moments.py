"""Find moments by content, in a record of the inputs that stays bounded."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.irregular import ages

REACH = 1.5  # an age this factor beyond the first or the last unit is still on the timeline
_ELEMENTS = 2**22  # of the largest temporary


class Moments(NamedTuple):
    """What was seen when, oldest first. A moment is one step, or a run of similar steps.

    Padding and unused places have a duration of 0. The times are float64.
    """

    vectors: Tensor  # [B,K,N], the mean of the inputs
    newest: Tensor  # [B,K], the age of the last step
    oldest: Tensor  # [B,K], the age of the step before the first
    duration: Tensor  # [B,K]


def of_steps(inputs: Tensor, gaps: Tensor) -> Moments:
    """One moment for each step of `inputs` `[B,T,N]`, which is not copied."""
    age = ages(gaps)
    return Moments(inputs, age, age + gaps, gaps.double())


def append(older: Moments, inputs: Tensor, gaps: Tensor) -> Moments:
    """`older`, aged by the stream that follows it, and then one moment for each step."""
    elapsed = gaps.double().sum(1, keepdim=True)
    aged = older._replace(newest=older.newest + elapsed, oldest=older.oldest + elapsed)
    pairs = zip(aged, of_steps(inputs, gaps), strict=True)
    return Moments(*(torch.cat(pair, 1) for pair in pairs))


def absorb(record: Moments, inputs: Tensor, gaps: Tensor, near: float) -> Moments:
    """Add a stream to `record`, and merge neighbours until it has its old size again."""
    size = record.vectors.shape[1]
    for start in range(0, inputs.shape[1], size // 4):
        steps = slice(start, start + size // 4)
        record = _merge(append(record, inputs[:, steps], gaps[:, steps]), size, near)
    return record


def _merge(moments: Moments, size: int, near: float) -> Moments:
    """Drop the borders that matter least: Ward's criterion, with time on a log scale."""
    vectors, newest, oldest, duration = moments
    weight = duration / (oldest + near)
    pair = weight[:, 1:] * weight[:, :-1] / (weight[:, 1:] + weight[:, :-1]).clamp(min=1e-300)
    cost = pair * vectors.diff(dim=1).square().sum(-1)
    # Many borders go at once. Pricing every 2nd, 4th and 8th as if its neighbours had gone
    # already keeps a slow pan from collapsing into one moment.
    place = torch.arange(1, vectors.shape[1], device=vectors.device)
    for stride in (2, 4, 8):
        cost = torch.where(place % stride == 0, 8 * cost, cost)
    # An empty moment joins the one before it, and so never joins two real ones.
    empty = duration == 0
    cost = torch.where(empty[:, 1:], -1, torch.where(empty[:, :-1], torch.inf, cost))
    kept = torch.zeros_like(cost).scatter(1, cost.topk(size - 1).indices, 1.0)
    group = functional.pad(kept, (1, 0)).cumsum(1).long()

    def reduce(values: Tensor, how: str) -> Tensor:
        start = values.new_zeros(len(values), size)
        return start.scatter_reduce(1, group, values, how, include_self=False)

    total = reduce(duration, "sum")
    share = (duration / total.gather(1, group).clamp(min=1e-300)).to(vectors)
    merged = vectors.new_zeros(len(vectors), size, vectors.shape[2])
    merged = merged.scatter_add(1, group[..., None].expand_as(vectors), vectors * share[..., None])
    return Moments(merged, reduce(newest, "amin"), reduce(oldest, "amax"), total)


def match(moments: Moments, cue: Tensor, taus: Tensor, width: float, threshold: float) -> Tensor:
    """Score each unit `[B,L]` against the clip `cue` `[B,U,N]`.

    For one item, the score is the best cosine with any moment, lowered by a Gaussian of `width`
    in the log of how far that moment is from the unit's tau. A clip averages over its items.
    """
    items = functional.normalize(cue, dim=-1)
    best = cue.new_zeros(*cue.shape[:2], len(taus))
    length = max(1, _ELEMENTS // best.numel())
    for start in range(0, moments.vectors.shape[1], length):
        vectors, newest, oldest, _ = (part[:, start : start + length] for part in moments)
        cosine = items @ functional.normalize(vectors, dim=-1).mT
        counts = (cosine >= threshold) & (newest <= REACH * taus[-1])[:, None]
        cosine = torch.where(counts, cosine, 0)
        # What is more recent than the first unit belongs to it.
        nearest = taus.clamp(newest[..., None], oldest[..., None]).clamp(min=taus[0])
        closeness = ((nearest / taus).log() / width).square().mul(-0.5).exp().to(cue)
        best = torch.maximum(best, (cosine[..., None] * closeness[:, None]).amax(2))
    present = cue.ne(0).any(-1).sum(1, keepdim=True)
    return best.sum(1) / present.clamp(min=1)
