"""What a chunk starts from: the state, the constants, and its own steps.

There are G sets of weights: one for each batch row, or one that all rows share.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.future import cells
from laplace_nn.ops.system import round_like


class State(NamedTuple):
    """All that a timeline holds. `cells` explains D and W, and `lists` another form of weights."""

    state: Tensor  # [B,N,L], F-(s), float64
    phase: Tensor  # [B,1], how far now is from the middle of its cell, float64
    recent: Tensor  # [B,D,W,N], the events by age
    due: Tensor  # [B,D,W,N], the predictions by the time left
    lags: Any  # [G,D,N source,W,N target], M by lag, at the slowest forgetting
    outcomes: Any  # [G,R,N target,N source,1+L], M(rho, s), after its value at s = 0
    priors: Any  # the same for N(rho, s)


class Model(NamedTuple):
    """The constants of one call."""

    rates: Tensor  # [1+L], per cell, starting with 0; float64
    table: Tensor  # [W,1+L], from `cells.decays`
    log_rho: Tensor  # [R], float64; R is 1 if the weights are shared
    learning: bool
    shared: bool
    recording: bool = True  # update F-, M and N as transforms, on which no prediction depends
    reading: bool = True  # the predictions after every step are wanted


class Steps(NamedTuple):
    """A stretch of input."""

    x: Tensor  # [B,T,N]
    gaps: Tensor  # [B,T], in cells, float64
    reset: Tensor | None  # [B,T], true where a sequence begins

    def part(self, start: int, stop: int) -> "Steps":
        reset = None if self.reset is None else self.reset[:, start:stop]
        return Steps(self.x[:, start:stop], self.gaps[:, start:stop], reset)

    def split(self, length: int) -> list["Steps"]:
        """Parts of `length` steps. Unlike with `part`, their gradients are joined only once."""
        xs, gaps = self.x.split(length, 1), self.gaps.split(length, 1)
        resets = [None] * len(xs) if self.reset is None else self.reset.split(length, 1)
        return [Steps(*parts) for parts in zip(xs, gaps, resets, strict=True)]


class Chunk(ABC):
    """C steps, and what they do to `state`.

    The weights are linear in what they learn, so a step's prediction is that of the weights before
    the chunk, plus a term for each earlier step. Subclasses differ in how they sum these.

    With shared weights, the rows take each step together. An event that waits in one row for its
    outcomes fades with every presentation of its symbol in the others, as the weights do, and
    events in one step divide the room that their forgetting makes. So the weights stay an average
    over presentations, however the rows overlap.
    """

    def __init__(self, model: Model, state: State, steps: Steps) -> None:
        self.model, self.state, self.x, self.width = model, state, steps.x, state.due.shape[2]
        sequence = None if steps.reset is None else steps.reset.cumsum(1)
        self.cell, self.phase = _clock(state.phase, steps, sequence, self.width)
        self.sequence = None if model.shared else sequence  # [B,C], if each starts without weights
        self.slowest = model.log_rho.amax(0, keepdim=True)
        self.trace = self.x  # what each event leaves in the past
        self.others: Tensor | None = None  # [B,C,N], presentations so far in the other rows
        if not model.learning:
            return
        # Forgetting counts the presentations of a source, not time. All are [G,C,N].
        own = self.x.abs().double()
        counts = own.sum(0, keepdim=True) if model.shared else own
        self.seen = counts.cumsum(1)
        self.earlier = functional.pad(self.seen[:, :-1], (0, 0, 1, 0))
        self.since = self.seen[:, -1:] - self.seen
        if model.shared:
            self.others = (self.seen - own.cumsum(1)).clamp(min=0)
            self.portion = (self._room(counts) / self._room(own)).to(self.x)
            self.trace = self.x * self.portion

    @abstractmethod
    def advance(self) -> State:
        """The next state, but for `F-`. Call it once, before anything is read."""

    @abstractmethod
    def after(self) -> Tensor:
        """The predictions that stand after each step, `[B,C,D,W,N]`."""

    def transform(self) -> Tensor:
        """`F+` after each step, `[B,C,N,L]`."""
        rates, table = self.model.rates[1:], self.model.table[:, 1:]
        return cells.transform(self.after(), rates, table, self.phase)

    def kept(self, log_rho: Tensor, count: Tensor) -> Tensor:
        """What is left of a weight after `count` presentations (Eq. 9)."""
        return round_like((log_rho * count).exp(), self.x)

    def asking(self) -> Tensor:
        """The events, scaled by what is then left of the weights before the chunk: `[B,C,N]`."""
        x = self.x * self.kept(self.slowest, self.earlier) if self.model.learning else self.x
        return x if self.sequence is None else x * (self.sequence == 0)[..., None]

    def left(self, log_rho: Tensor) -> Tensor:
        """What the chunk leaves of the weights before it, by rho and source: `[G,R,N]`."""
        kept = self.kept(log_rho[:, None], self.seen[:, -1:])
        return kept if self.sequence is None else kept * (self.sequence[:, -1:, None] == 0)

    def lasting(self, log_rho: Tensor) -> Tensor:
        """What the chunk leaves of that which each step teaches: `[G,R,C,N source]`."""
        kept = self.kept(log_rho[:, None, None], self.since[:, None])
        if self.sequence is None:
            return kept
        return kept * (self.sequence == self.sequence[:, -1:])[:, None, :, None]

    def gains(self, log_rho: Tensor) -> Tensor:
        """The final weight of a pair that each step completes (Eq. 10): `[G,R,C,N source]`."""
        return self.lasting(log_rho) * -log_rho.expm1()[:, None, None].to(self.x)

    def shares(self) -> Tensor:
        """The final weight in `N` of the future before each step (Eq. 16): `[B,R,C,N source]`."""
        log_rho = self.model.log_rho
        moved = -(log_rho[:, None, None] * self.x.abs()[:, None]).expm1().to(self.x)
        return self.lasting(log_rho) * (
            moved * self.portion[:, None] if self.model.shared else moved
        )

    def record(self, state: State, outcomes: Tensor, priors: Tensor) -> State:
        """`state` with the chunk's own part of `M` and `N` added to what it leaves of the old."""
        left = self.left(self.model.log_rho)[:, :, None, :, None]
        return state._replace(
            outcomes=round_like(torch.addcmul(outcomes, state.outcomes, left), self.x),
            priors=round_like(torch.addcmul(priors, state.priors, left), self.x),
        )

    def _room(self, count: Tensor) -> Tensor:
        """What `count` presentations at once take from the weights, for each of them."""
        count = count.clamp(min=1e-9)
        return (self.slowest * count).expm1() / count


def _clock(phase: Tensor, steps: Steps, sequence: Tensor | None, width: int) -> tuple[Tensor, ...]:
    """The cell of each step, and how far it is from the middle. Both are `[B,C]`."""
    # A pause that outlasts everything loses whole cells, so later times keep their digits.
    gaps = steps.gaps - (steps.gaps.detach().floor() - width - 2).clamp(min=0)
    time = phase + gaps.cumsum(1)
    if sequence is None or steps.reset is None:
        cell = (time.detach() + (0.5 + cells.ARRIVED)).floor()
        return cell.long(), time - cell
    # A sequence starts its own clock, further from the one before than any lag reaches.
    starts = torch.cat([phase, time[:, :-1]], 1) * steps.reset
    start = functional.pad(torch.zeros_like(time), (0, 1)).scatter_add(1, sequence, starts)
    start = start.gather(1, sequence)
    cell = ((time - start).detach() + (0.5 + cells.ARRIVED)).floor()
    return (cell + start.detach().floor()).long() + sequence * (width + 3), time - start - cell
