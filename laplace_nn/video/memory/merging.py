"""Fewer steps for long footage: neighbouring frames that look alike become one."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

# Steps for each second of footage, and the least cosine of two neighbours that may be merged to
# get there. Footage that changes more than this keeps more steps, so no brief scene is lost.
_STAGES = ((0.0, 0.998), (0.6, 0.9), (1.0, 0.75))
_SPARE = 4  # steps, so that a short clip keeps its course
_BLOCK = 4096  # frames at a time, which stay in cache


def merge(vectors: Tensor, seconds: Tensor) -> tuple[Tensor, Tensor]:
    """The unit mean `[K,N]` and the length `[K]` of each run of steps."""
    blocks = map(_merge_block, vectors.split(_BLOCK), seconds.split(_BLOCK))
    means, lengths = zip(*blocks, strict=True)
    return torch.cat(means), torch.cat(lengths)


def _merge_block(vectors: Tensor, seconds: Tensor) -> tuple[Tensor, Tensor]:
    """Ward's criterion, for many borders at a time."""
    vectors, length = vectors.clone(), float(seconds.sum())
    rows, seconds = torch.arange(len(vectors)), seconds.clone()  # the steps that are left
    cosine = torch.linalg.vecdot(vectors[1:], vectors[:-1])
    for rate, least in _STAGES:
        most = round(rate * length) + _SPARE if rate else 1
        while len(gone := _cheapest(cosine, seconds[rows], least, len(rows) - most)):
            left, right = rows[gone], rows[gone + 1]
            share = (seconds[right] / (seconds[left] + seconds[right])).float()
            vectors[left] = normalize(vectors[left].lerp(vectors[right], share[:, None]), dim=1)
            seconds[left] += seconds[right]
            stays = torch.ones_like(cosine, dtype=torch.bool).index_fill(0, gone, False)
            stale = (pad(~stays[1:], (0, 1)) | pad(~stays[:-1], (1, 0)))[stays].nonzero()[:, 0]
            rows, cosine = rows[pad(stays, (1, 0), value=True)], cosine[stays]
            cosine[stale] = torch.linalg.vecdot(vectors[rows[stale]], vectors[rows[stale + 1]])
    return vectors[rows], seconds[rows]


def _cheapest(cosine: Tensor, seconds: Tensor, least: float, most: int) -> Tensor:
    """At most `most` borders to drop, of which no two touch the same step."""
    if most <= 0:
        return torch.zeros(0, dtype=torch.long)
    weight = seconds[1:] * seconds[:-1] / (seconds[1:] + seconds[:-1])
    uneven = 1e-6 * (1 + torch.arange(len(cosine)) % 2)  # equal frames then merge in pairs
    cost = (weight * ((1 - cosine).clamp(min=0) + uneven)).masked_fill(cosine < least, torch.inf)
    around = pad(cost, (1, 1), value=torch.inf)
    lowest = (cost < around[:-2]) & (cost <= around[2:]) & (cost <= cost.kthvalue(most).values)
    return lowest.nonzero()[:most, 0]
