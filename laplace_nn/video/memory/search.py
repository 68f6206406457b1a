"""Find the stretches of a memory that look like something."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from laplace_nn.video.memory.catalogue import Place
from laplace_nn.video.memory.video_memory import VideoMemory

_BLOCK = 4096  # moments at a time
_BLINK = 1.0  # seconds; a shorter interruption does not end a match
_TIE = 1e-6


class Match(NamedTuple):
    """The best frame of a stretch that matches."""

    place: Place
    score: float
    duration: float
    uncertainty: float  # seconds either way; 0 unless old frames have been merged
    following: Place | None  # the first frame after the stretch, unless a gap or the present is

    def as_json(self) -> dict[str, Any]:
        return {
            **self.place.as_json(),
            "score": round(self.score, 4),
            "duration_seconds": round(self.duration, 3),
            "uncertainty_seconds": round(self.uncertainty, 3),
            "followed_by": self.following.as_json() if self.following else None,
        }


class Scored(NamedTuple):
    """The timeline's moments, oldest first. Gaps score minus infinity."""

    scores: Tensor
    newest: Tensor
    oldest: Tensor
    duration: Tensor


def score_moments(memory: VideoMemory, cue: Tensor) -> Scored:
    """Each moment's best cosine with a row of `cue` `[U,N]`, as the encoder gave both.

    Centring would make a threshold depend on what else the memory holds.
    """
    vectors, newest, oldest, duration = (part[0] for part in memory.timeline.moments())
    scores = torch.cat(
        [(memory.uncentred(part).float() @ cue.T).amax(1) for part in vectors.split(_BLOCK)]
    )
    scores = torch.where(vectors.any(1) & (duration > 0), scores.clamp(max=1), -torch.inf)
    return Scored(scores, newest, oldest, duration)


def search(
    memory: VideoMemory, cue: Tensor, threshold: float, most: int
) -> tuple[list[Match], Match]:
    """The matches of `cue` `[U,N]`, best first, and the closest moment even if it is none."""
    scores, newest, oldest, _ = score_moments(memory, cue)
    first = torch.maximum(newest, oldest - 1 / memory.fps)  # the age of a moment's first frame

    def match(run: Tensor) -> Match:
        tied = run[scores[run] >= scores[run].max() - _TIE]
        best = int(tied[len(tied) // 2])
        spread = float(first[best] - newest[best]) / 2
        place = memory.catalogue.place(float(newest[best]) + spread, within=spread)
        length = float(oldest[run[0]] - newest[run[-1]])
        after = memory.catalogue.place(float(newest[run[-1]]) - 1 / memory.fps)
        return Match(place, float(scores[best]), length, spread, after if after.file else None)

    found = (scores >= threshold).nonzero()[:, 0]
    if not len(found):
        return [], match(scores.argmax()[None])
    starts = [each.start for each in memory.catalogue.recordings]
    middle = memory.catalogue.now - (newest + oldest)[found] / 2
    recording = torch.bucketize(middle, torch.tensor(starts, dtype=torch.float64))
    breaks = (newest[found[:-1]] - oldest[found[1:]] > _BLINK) | (recording.diff() != 0)
    runs = found.tensor_split(breaks.nonzero()[:, 0] + 1)
    # Of equally good matches, the latest comes first.
    ranked = sorted(runs, key=lambda run: (-round(float(scores[run].max()), 4), -int(run[0])))
    matches = [match(run) for run in ranked[:most]]
    return matches, matches[0]
