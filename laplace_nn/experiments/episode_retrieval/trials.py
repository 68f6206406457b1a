"""Memories to write, and the questions that are put to each."""

from collections.abc import Sequence
from itertools import accumulate
from random import Random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

DAY = 86_400.0  # a keyframe lasts 1
WEEK = 7
COPIES = 4  # of an ambiguous cue's last frame


class Trial(NamedTuple):
    """A stream, and Q cues that each occur S times in it."""

    inputs: Tensor  # [T,N]; each day is followed by a row of zeros, the night
    gaps: Tensor  # [T]
    cues: Tensor  # [Q,U,N]
    sights: Tensor  # [Q,S], the steps on which each cue ends
    signs: Tensor  # [Q,S], whether the age that is asked for is too high (1) or too low (-1)


class Examiner:
    """Sets up to `questions` questions a trial, whose cues are `length` frames with noise added."""

    def __init__(self, length: int, questions: int, seed: int) -> None:
        self.length, self.questions, self.seed = length, questions, seed

    @property
    def shortest_day(self) -> int:
        """The frames that a day needs for one ambiguous question."""
        return COPIES * (self.length + 1)

    def ordinary(self, days: Sequence[Tensor], noise: float) -> Trial:
        """Cues from anywhere."""
        ends = [
            start + step
            for start, day in zip(_starts(days), days, strict=True)
            for step in range(self.length - 1, len(day) - 1)
        ]
        chosen = Random(self.seed).sample(ends, min(self.questions, len(ends)))
        return self._trial(days, torch.tensor(chosen)[:, None], noise)

    def ambiguous(self, days: Sequence[Tensor], noise: float) -> Trial:
        """Each cue's last frame also occurs elsewhere that day, after other frames."""
        groups = [
            slots[first : first + COPIES]
            for slots in self._slots(days)
            for first in range(0, len(slots) - COPIES + 1, COPIES)
        ]
        ends = torch.tensor(Random(self.seed).sample(groups, min(self.questions, len(groups))))
        trial = self._trial(days, ends[:, :1], noise)
        trial.inputs[ends] = trial.inputs[ends[:, :1]]
        return trial

    def recurring(self, days: Sequence[Tensor], noise: float) -> Trial:
        """Each cue is seen on every day of the last week, with new noise, and asked for on each."""
        week = self._slots(days)[-WEEK:]
        count = min(-(-self.questions // len(week)), *map(len, week))
        ends = torch.tensor([slots[:count] for slots in week]).T
        trial, frames = self._trial(days, ends, noise), self._frames(ends)
        originals = trial.inputs[frames[:, :1]].expand(-1, len(week), -1, -1)
        trial.inputs[frames] = _noisy(originals, noise, self.seed + 1)
        return trial

    def _slots(self, days: Sequence[Tensor]) -> list[list[int]]:
        """For each day, in random order, the ends of cues that share no frame and no answer."""
        random, slots = Random(self.seed), []
        for start, day in zip(_starts(days), days, strict=True):
            ends = range(start + self.length - 1, start + len(day) - 1, self.length + 1)
            slots.append(random.sample(ends, len(ends)))
        return slots

    def _frames(self, ends: Tensor) -> Tensor:
        return ends[..., None] + torch.arange(1 - self.length, 1)

    def _trial(self, days: Sequence[Tensor], sights: Tensor, noise: float) -> Trial:
        inputs = torch.cat([part for day in days for part in (day, torch.zeros_like(day[:1]))])
        gaps = [gap for day in days for gap in [1.0] * len(day) + [max(1.0, DAY - len(day))]]
        cues = _noisy(inputs[self._frames(sights[:, 0])], noise, self.seed)
        signs = 1 - 2 * (torch.arange(len(sights))[:, None] + torch.arange(sights.shape[1])).fmod(2)
        return Trial(inputs, torch.tensor(gaps, dtype=torch.float64), cues, sights, signs)


def _starts(days: Sequence[Tensor]) -> list[int]:
    return list(accumulate((len(day) + 1 for day in days[:-1]), initial=0))


def _noisy(frames: Tensor, noise: float, seed: int) -> Tensor:
    """A second sight: each unit vector plus a random one of length `noise`."""
    error = torch.randn(frames.shape, generator=torch.Generator().manual_seed(seed))
    return normalize(frames + noise * normalize(error, dim=-1), dim=-1)
