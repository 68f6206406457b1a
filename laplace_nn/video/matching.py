"""Compare frames with a text or a picture: which label fits, and which frames match.

All embeddings here are as the encoder gave them, at unit length. A centred one has lost whatever
most of the footage shows, and a text about that would never fit it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

# At CLIP's own 100, one true caption in 19 stays under 0.95 against two others.
LABEL_SCALE = 150.0
_LATENESS = 0.15  # the cosine by which the last look-ahead must beat the first
# With real CLIP vectors, 95% of true captions reach 0.25, and 1% of unrelated pictures 0.8.
TEXT_THRESHOLD, IMAGE_THRESHOLD = 0.25, 0.8
_BEHIND_BEST = 0.05  # how far a text's match may be behind its best
_NEARER = 0.35  # a picture's match is this many times as far from it as a typical other frame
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

    A given `threshold` alone decides. Otherwise it adapts to the frames: a text's matches are
    nearly as good as its best, and a picture's are much nearer to it than other frames are. They
    also share its layout, since to thumbnails all dark scenes are alike.
    """
    query = normalize(query.float(), dim=1)
    parts = [_compare(block.float(), query) for block in frames.split(_BLOCK)]
    scores, layout = (torch.cat(part) for part in zip(*parts, strict=True))
    if threshold is not None:
        return Matches(scores, scores >= threshold, threshold)
    if text:
        least = max(TEXT_THRESHOLD, float(scores.max()) - _BEHIND_BEST)
        return Matches(scores, scores >= least, least)
    others = scores[(layout < _SAME_LAYOUT) & scores.isfinite()]
    typical = float(others.median()) if len(others) else -1.0
    least = max(IMAGE_THRESHOLD, 1 - _NEARER * (1 - typical))
    return Matches(scores, (scores >= least) & (layout >= _SAME_LAYOUT), least)


def _compare(frames: Tensor, query: Tensor) -> tuple[Tensor, Tensor]:
    """Each frame's best cosine, and its correlation over the features with that row of `query`."""
    length = frames.norm(dim=1)
    cosines, row = (frames @ query.T).max(1)
    cosines = cosines / length
    root = frames.shape[1] ** 0.5
    own, theirs = frames.sum(1) / (length * root), query.sum(1)[row] / root
    spread = ((1 + _FLAT**2 - own.square()) * (1 + _FLAT**2 - theirs.square())).sqrt()
    layout = (cosines - own * theirs + _FLAT**2) / spread
    return torch.where(length > 0, cosines.clamp(max=1), -torch.inf), layout
