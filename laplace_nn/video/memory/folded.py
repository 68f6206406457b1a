"""Steps from a version 1 memory whose older frames were folded into synapses."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn import EpisodicTimeline
from laplace_nn.video.matching import uncentred

_KEYFRAME = 0.5  # seconds; version 1 looked for a new keyframe this often


def is_folded(timeline: EpisodicTimeline) -> bool:
    return timeline.synapses.ndim > 1


def steps(
    timeline: EpisodicTimeline, borders: Tensor, fps: float
) -> tuple[Tensor, Tensor, Tensor, float]:
    """The steps that are no gaps: embeddings, durations and ends; and the time now.

    The fold's summary merged frames without regard for files, so it is cut at `borders`, each
    recording's start and end. Keyframes bring back the brief scenes that it merged away.
    """
    extras, moments = timeline.extras, timeline.moments()
    vectors, newest, oldest, _ = (part[0, moments.duration[0] > 0] for part in moments)
    now, unfolded = float(oldest.max()), float(timeline.gaps.sum())
    keys = extras["keyframes/times"] - 1 / fps
    keys = keys[keys < now - unfolded]
    brief = max(1, round(_KEYFRAME * fps)) / fps

    cuts = torch.cat([now - oldest, now - newest, borders, keys, keys + brief])
    cuts = cuts.clamp(0, now).sort().values
    cuts = cuts[cuts.diff(prepend=cuts.new_tensor([-1])) > 0.01 / fps]
    ends, seconds = cuts[1:], cuts.diff()
    middles = ends - seconds / 2
    centred = vectors[torch.bucketize(middles, now - newest).clamp(max=len(vectors) - 1)].float()
    embeddings = uncentred(centred, extras["centre"])
    embeddings[~centred.any(1)] = normalize(extras["centre"], dim=0)  # frames merged into a gap
    if len(keys):
        key = (torch.bucketize(middles, keys) - 1).clamp(min=0)
        shown = (middles > keys[key]) & (middles < keys[key] + brief)
        embeddings[shown] = extras["keyframes/vectors"][key[shown]]
    # Between two listed recordings the summary holds a gap, though maybe mixed with their frames.
    slots = torch.bucketize(middles, borders)
    outside = (slots == 0) | (slots == len(borders))
    seen = (slots % 2 == 1) | (outside & centred.any(1))
    return embeddings[seen], seconds[seen], ends[seen], now
