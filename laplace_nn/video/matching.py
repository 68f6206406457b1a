"""Compare frames with a text or a picture: which label fits, and which frames match.

All embeddings here are as the encoder gave them, at unit length. A centred one has lost whatever
most of the footage shows, and a text about that would never fit it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn.ops.chance import least_score
from laplace_nn.ops.likeness import Space
from laplace_nn.ops.moments import of_steps
from laplace_nn.ops.sights import in_sight
from laplace_nn.ops.track import Track

# At CLIP's own 100, one true caption in 19 stays under 0.95 against two others.
LABEL_SCALE = 150.0
_LATENESS = 0.15  # the cosine by which the last look-ahead must beat the first
TEXT_THRESHOLD = 0.25  # with real CLIP vectors, 95% of true captions reach it
_BEHIND_BEST = 0.05  # how far a text's match may be behind its best
_ROWS = 4  # of a clip, by which chance is judged
_COPY = 0.8  # with real CLIP vectors, 1% of unrelated pictures reach it
_NEARER = 0.35  # a copy is this many times as far from its picture as a typical other frame
_SAME_LAYOUT = 0.75
_FLAT = 0.02  # a picture with less contrast than this has no layout
_BLOCK = 4096


class Matches(NamedTuple):
    """How `K` frames compare with a query."""

    scores: Tensor  # [K], cosines; minus infinity for zeros
    found: Tensor  # [K], boolean
    threshold: float  # the least cosine of a match


def label_probabilities(recalled: Tensor, labels: Tensor, scale: float = LABEL_SCALE) -> Tensor:
    """Which of `labels` `[C,N]` came next in `recalled` `[...,D,N]`, soonest first: `[...,C]`.

    One softmax runs over all labels and look-aheads. So a look-ahead that shows none of the labels
    has no say, and of two labels that both follow, the sooner wins. Zeros are left out, and where
    there is nothing else all labels are equally likely.
    """
    cosines = normalize(recalled.double(), dim=-1) @ normalize(labels.double(), dim=-1).T
    lateness = torch.linspace(0, _LATENESS, recalled.shape[-2]).to(cosines)[:, None]
    evidence = torch.where(recalled.any(-1, keepdim=True), cosines - lateness, -10)
    return (scale * evidence).logsumexp(-2).softmax(-1)


def uncentred(directions: Tensor, centre: Tensor) -> Tensor:
    """The embeddings that lie in `directions` `[...,N]` from `centre`. Zeros stay zeros."""
    unit = normalize(directions, dim=-1, eps=torch.finfo(directions.dtype).tiny)
    centre = centre.to(unit)
    along = unit @ centre
    reach = (along.square() + 1 - centre @ centre).clamp(min=0).sqrt() - along
    return (unit * reach[..., None] + centre) * directions.any(-1, keepdim=True)


def find_matches(
    frames: Tensor, query: Tensor, text: bool, threshold: float | None = None
) -> Matches:
    """Compare `frames` `[K,N]`, of any precision, with the closest row of `query` `[U,N]`.

    A given `threshold` alone decides. Otherwise a text's matches are nearly as good as its best,
    and a picture's stand out from chance as a sight of `replay` does.
    """
    query = normalize(query.float(), dim=1)
    scores = torch.cat([_cosines(block.float(), query).amax(1) for block in frames.split(_BLOCK)])
    if threshold is None and text:
        threshold = max(TEXT_THRESHOLD, float(scores.max()) - _BEHIND_BEST)
    if threshold is not None:
        return Matches(scores, scores >= threshold, threshold)
    found, short = _sights(frames, query)
    if not found.any():  # a memory of one scene, with nothing to stand out from, still has these
        found = copies(frames, query)
    best = float(scores.max())
    return Matches(
        scores, found, float(scores[found].min()) if found.any() else best + (1 - best) * short
    )


def _sights(frames: Tensor, query: Tensor) -> tuple[Tensor, float]:
    """Which frames show the picture; and by what share of the way to 1 the best falls short."""
    track = Track.of(of_steps(frames[None], torch.ones(1, len(frames))), 1, len(frames))
    space = Space.of(frames[None], track.order, track.real.sum(1, keepdim=True), query.dtype)
    items = space.units(query[None])
    likeness, filled = space.likeness(frames[None], track.order, items)
    # Any row may match, which gives chance more tries. So the strictest of some rows holds for all.
    least = torch.cat(
        [
            least_score(
                likeness[..., row], items[:, [row]], torch.ones(1, 1), space, frames[None], track
            )
            for row in range(0, len(query), 1 + len(query) // _ROWS)
        ]
    ).amax(0, keepdim=True)
    score = torch.where(filled, likeness.amax(2), -1)
    found = in_sight(score, least, track.touches(1))
    return found[0], float((least - score.max()) / (1 - score.max()).clamp(min=1e-6))


def copies(frames: Tensor, query: Tensor) -> Tensor:
    """Which of `frames` `[K,N]` are a row of `query` `[U,N]` again, but for trimming or retouching.

    They also share its layout, since to thumbnails all dark scenes are alike.
    """
    parts = [_compare(block.float(), query) for block in frames.split(_BLOCK)]
    scores, layout = (torch.cat(part) for part in zip(*parts, strict=True))
    others = scores[(layout < _SAME_LAYOUT) & scores.isfinite()]
    typical = float(others.median()) if len(others) else -1.0
    return (scores >= max(_COPY, 1 - _NEARER * (1 - typical))) & (layout >= _SAME_LAYOUT)


def _cosines(frames: Tensor, query: Tensor) -> Tensor:
    length = frames.norm(dim=1, keepdim=True)
    return torch.where(length > 0, (frames @ query.T / length).clamp(max=1), -torch.inf)


def _compare(frames: Tensor, query: Tensor) -> tuple[Tensor, Tensor]:
    """Each frame's best cosine, and its correlation over the features with that row of `query`."""
    cosines, row = _cosines(frames, query).max(1)
    root = frames.shape[1] ** 0.5
    own, theirs = normalize(frames, dim=1).sum(1) / root, query.sum(1)[row] / root
    spread = ((1 + _FLAT**2 - own.square()) * (1 + _FLAT**2 - theirs.square())).sqrt()
    layout = (cosines - own * theirs + _FLAT**2) / spread
    return cosines, layout
