"""Which frames of a recording make a cue. A pace is the frames of the route to one of the cue."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from random import Random

Cue = list[int]  # frames, oldest first
Gait = Callable[[int, Random], list[float]]  # the pace of each of so many steps, oldest first

_SLOW, _FAST = 0.5, 2.0
_DROPPED = 0.5  # the chance that a frame is missing


def steady(pace: float) -> Gait:
    return lambda steps, _: [pace] * steps


def speeding(steps: int, _: Random) -> list[float]:
    """Half the pace, and from the middle on twice the pace."""
    return [_SLOW] * (steps // 2) + [_FAST] * (steps - steps // 2)


def slowing(steps: int, random: Random) -> list[float]:
    return speeding(steps, random)[::-1]


def stopping(steps: int, random: Random) -> list[float]:
    """Twice the pace, but for one stop of half of the steps, anywhere."""
    moving = steps - steps // 2
    before = random.randint(0, moving)
    return [_FAST] * before + [0.0] * (steps // 2) + [_FAST] * (moving - before)


def uneven(steps: int, random: Random) -> list[float]:
    """Each step goes 0 to 3 frames on."""
    return [random.randint(0, 3) for _ in range(steps)]


def dropped(steps: int, random: Random) -> list[float]:
    """The stored pace, with half of the frames missing at random."""
    return [1 + int(math.log(1 - random.random(), _DROPPED)) for _ in range(steps)]


CHANGES: dict[str, Gait] = {
    "speeding": speeding,
    "slowing": slowing,
    "stopping": stopping,
    "uneven": uneven,
    "dropped": dropped,
}


def spread(first: int, last: int, most: int) -> list[int]:
    """The frames from `first` to `last`, or `most` of them at even distances."""
    total = last - first + 1
    count = min(most, total)
    return [first + index * total // count for index in range(count)]


def make(ends: Sequence[int], length: int, gait: Gait, seed: int) -> list[Cue]:
    """A cue for each of `ends`, but for those that would begin before the recording does."""
    cues = []
    for end in ends:
        paces = gait(length - 1, Random(f"{seed} {end}"))
        lags = accumulate(reversed(paces), initial=0.0)
        cues.append([end - math.floor(lag + 0.5) for lag in lags][::-1])
    return [cue for cue in cues if cue[0] >= 0]


def elsewhere(cue: Cue, frames: int, margin: int) -> range:
    """The half of a route that is further from `cue`, less what is within `margin` of it."""
    if cue[0] + cue[-1] < frames:
        return range(max(frames // 2, cue[-1] + margin + 1), frames)
    return range(min(frames // 2, cue[0] - margin))
