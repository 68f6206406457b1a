"""Cases laid end to end, and what `LaplaceFuture` learns from them."""

from typing import NamedTuple

import numpy as np
import torch

from laplace_nn import LaplaceFuture, Timescales
from laplace_nn.events.log import EventLog

_PIECE = 2**18  # events that are written at a time
_ANY_SCALES = Timescales(1, 10, 2)  # they shape the timeline, and not what is learned


class Sequences(NamedTuple):
    events: np.ndarray  # [E], each below `end`
    times: np.ndarray  # [E]
    starts: np.ndarray  # [E], true at the first event of each case
    end: int  # the number of names, which also stands for the end of a case
    ended: bool  # false for a stream, which is only cut off

    @classmethod
    def of(cls, log: EventLog) -> "Sequences":
        return cls(log.events, log.times, log.starts, len(log.event_names), bool(log.case_names))

    def only(self, rows: slice | np.ndarray) -> "Sequences":
        starts = self.starts[rows].copy()
        starts[:1] = True
        return self._replace(events=self.events[rows], times=self.times[rows], starts=starts)

    def gaps(self) -> np.ndarray:
        """The time since the event before, and 0 where a case begins."""
        return np.where(self.starts, 0, np.diff(self.times, prepend=self.times[:1]))

    def following(self) -> tuple[np.ndarray, np.ndarray]:
        """What comes after each event, or -1 if that is unknown, and the wait for it."""
        targets = np.where(np.roll(self.starts, -1), self.end, np.roll(self.events, -1))
        if not self.ended:
            targets[-1] = -1
        return targets, np.roll(self.gaps(), -1)


def learn(
    sequences: Sequences, rho: float = 1.0, scales: Timescales = _ANY_SCALES
) -> LaplaceFuture:
    """A layer that knows which event follows which in `sequences`, and after how long."""
    future = LaplaceFuture(sequences.end, scales, rho=rho, shared=True, pairs="next")
    columns = sequences.events, sequences.gaps(), sequences.starts
    pieces = (torch.tensor(column)[None].split(_PIECE, 1) for column in columns)
    for events, gaps, starts in zip(*pieces, strict=True):
        future.write(events, gaps, reset=starts)
    future.learning = sequences.ended
    future.reset()
    future.learning = False
    return future
