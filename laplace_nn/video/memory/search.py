"""Find the stretches of a memory that look like something."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from laplace_nn.video.matching import find_matches
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.recording import Place

_BLINK = 1.0  # seconds; a shorter interruption does not end a match
_TIE = 1e-6
_MOST_CUE_FRAMES = 256


@dataclass(frozen=True)
class Match:
    """A stretch of footage that looks like the cue.

    Attributes:
        place: Its best frame.
        score: That frame's cosine with the cue.
        duration_seconds: How long the stretch lasts.
        uncertainty_seconds: How far off the place may be; 0 unless frames have been merged.
        followed_by: The first frame after the stretch, unless a gap or the present is.
    """

    place: Place
    score: float
    duration_seconds: float
    uncertainty_seconds: float
    followed_by: Place | None

    def as_json(self) -> dict[str, Any]:
        """The match as `--json` prints it."""
        return {
            **self.place.as_json(),
            "score": round(self.score, 4),
            "duration_seconds": round(self.duration_seconds, 3),
            "uncertainty_seconds": round(self.uncertainty_seconds, 3),
            "followed_by": self.followed_by and self.followed_by.as_json(),
        }


@dataclass(frozen=True)
class Matches:
    """When something was seen.

    Attributes:
        matches: Best first. Empty means no match.
        closest: The best stretch, even if it is no match.
        threshold: The least score of a match.
    """

    matches: list[Match]
    closest: Match
    threshold: float

    def as_json(self) -> dict[str, Any]:
        """The matches as `--json` prints them."""
        return {
            "matches": [match.as_json() for match in self.matches],
            "closest": self.closest.as_json(),
            "threshold": self.threshold,
        }


def search(
    catalogue: Catalogue, cue: Tensor, is_text: bool, threshold: float | None, most: int
) -> Matches:
    """The `most` best matches of any row of `cue` `[U,N]`."""
    cue = cue[:: 1 + len(cue) // _MOST_CUE_FRAMES]
    vectors, newest, oldest, _ = (part[0] for part in catalogue.moments)
    scores, matching, least = find_matches(vectors, cue, is_text, threshold)
    threshold, dt = round(least, 4) if threshold is None else threshold, 1 / catalogue.fps
    owner = catalogue.owners()

    def match(run: Tensor) -> Match:
        tied = run[scores[run] >= scores[run].max() - _TIE]
        best, last = int(tied[len(tied) // 2]), int(run[-1])
        spread = max(0.0, float(oldest[best] - newest[best]) - dt) / 2
        place = catalogue.nearest(float(newest[best]) + spread)
        goes_on = last + 1 < len(scores) and newest[last] - oldest[last + 1] < dt / 2
        after = catalogue.nearest(float(newest[last]) - dt) if goes_on else None
        length = float(oldest[run[0]] - newest[last])
        after = after if after and after.file else None
        return Match(place, float(scores[best]), length, 0.0 if place.photo else spread, after)

    found = matching.nonzero()[:, 0]
    if not len(found):
        return Matches([], match(scores.argmax()[None]), threshold)
    breaks = (newest[found[:-1]] - oldest[found[1:]] > _BLINK) | (owner[found].diff() != 0)
    run = torch.cat([breaks.new_zeros(1), breaks]).cumsum(0)
    peaks = scores.new_full([int(run[-1]) + 1], -1).scatter_reduce(0, run, scores[found], "amax")
    # Of equally good matches, the latest comes first.
    ranked = peaks.round(decimals=5).argsort(stable=True).flip(0)[:most]
    matches = [match(found[run == each]) for each in ranked]
    return Matches(matches, matches[0], threshold)
