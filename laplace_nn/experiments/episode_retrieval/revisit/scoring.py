"""Put cues to a `VideoMemory` and to the baselines, and count what they answer."""

from collections.abc import Iterable, Sequence
from functools import cache
from statistics import fmean
from typing import NamedTuple

from torch import Tensor

from laplace_nn.experiments.episode_retrieval.revisit import baselines
from laplace_nn.experiments.episode_retrieval.revisit.cues import Cue, elsewhere
from laplace_nn.video import Place, VideoMemory

METHODS = {
    "recall": "recall",
    "closest": "recall, forced to answer",
    "last_frame": "recall, last frame only",
    "nearest": "nearest frame",
    "seqslam": "SeqSLAM at its best",
}
Shares = dict[str, float]  # by method

_MONTH = "May 2000"  # a pointer that covers the whole recording, and so favours no part of it
_OUT_OF_SIGHT = 5  # tolerances, between a cue and a part of the route that counts as another


class Found(NamedTuple):
    """Stored frames. A `sight` of None is "no match"."""

    sight: int | None
    closest: int | None


class Route:
    """A memory of one recording, which answers with the numbers of frames."""

    def __init__(self, stored: Tensor, fps: float) -> None:
        self._memory = VideoMemory(fps=fps)
        self._memory.remember(stored, taken=_MONTH)

    def find(self, cue: Tensor) -> Found:
        answer = self._memory.recall(at=_MONTH, cue=cue)
        return Found(self._frame(answer.sight), self._frame(answer.closest))

    def _frame(self, place: Place | None) -> int | None:
        if place is None or place.timestamp_seconds is None:
            return None
        return round(place.timestamp_seconds * self._memory.fps)


class Pair:
    """A `stored` recording, and a `second` one whose frames make the cues. Both are `[T,N]`."""

    def __init__(self, stored: Tensor, second: Tensor, fps: float, tolerance: int) -> None:
        self._second, self._tolerance = second, tolerance
        self._part = cache(lambda part: Route(stored[part.start : part.stop], fps))
        whole = self._part(range(len(stored)))
        self._find = cache(lambda *frames: whole.find(second[list(frames)]))
        plain = baselines.distances(stored, second)
        self._distances = plain, baselines.enhance(plain)
        self._nearest = plain.argmin(1).tolist()

    def accuracy(self, cues: Sequence[Cue], searches: Sequence[Tensor]) -> Shares:
        """The share of `cues` whose end is found.

        SeqSLAM counts at its best: over its `searches` of paces, and with or without its local
        contrast, which was made for raw pixels and costs it much on learned features.
        """

        def right(answers: Iterable[int | None]) -> float:
            return fmean(
                frame is not None and abs(frame - cue[-1]) <= self._tolerance
                for frame, cue in zip(answers, cues, strict=True)
            )

        return {
            "recall": right(self._find(*cue).sight for cue in cues),
            "closest": right(self._find(*cue).closest for cue in cues),
            "last_frame": right(self._find(cue[-1]).sight for cue in cues),
            "nearest": right(self._nearest[cue[-1]] for cue in cues),
            "seqslam": max(
                right(baselines.seqslam(distance[cue], paces) for cue in cues)
                for distance in self._distances
                for paces in searches
            ),
        }

    def answered(self, cues: Sequence[Cue]) -> list[bool]:
        """Whether each cue gets an answer, right or wrong."""
        return [self._find(*cue).sight is not None for cue in cues]

    def answered_elsewhere(self, cues: Sequence[Cue]) -> list[bool]:
        """The same from a memory of another part of the route, for the cues that leave one."""
        margin = _OUT_OF_SIGHT * max(1, self._tolerance)
        parts = ((cue, elsewhere(cue, len(self._second), margin)) for cue in cues)
        return [
            self._part(part).find(self._second[cue]).sight is not None
            for cue, part in parts
            if len(part) > 1
        ]
