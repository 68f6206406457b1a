"""What a chunk starts from: the state, the constants, and its own steps."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.future import cells
from laplace_nn.ops.system import round_like


class State(NamedTuple):
    """All that a `LaplaceFuture` holds. `cells` explains D and W."""

    state: Tensor  # [B,N,L], F-(s), float64
    phase: Tensor  # [B,1], how far now is from the middle of its cell, float64
    recent: Tensor  # [B,D,W,N], the events by age
    due: Tensor  # [B,D,W,N], the predictions by the time left
    lags: Tensor  # [B,D,N source,W,N target], M by lag, at the slowest forgetting
    outcomes: Tensor  # [B,R,N target,N source,1+L], M(rho, s), after its value at s = 0
    priors: Tensor  # the same for N(rho, s)


class Model(NamedTuple):
    """The constants of one call."""

    rates: Tensor  # [1+L], per cell, starting with 0; float64
    table: Tensor  # [W,1+L], from `cells.decays`
    log_rho: Tensor  # [R], float64
    learning: bool
    recording: bool  # update F-, M and N as transforms, on which no prediction depends


class Chunk(ABC):
    """C steps of events `x` `[B,C,N]`, `gaps` `[B,C]` cells apart, and what they do to `state`.

    The weights are linear in what they learn, so a step's prediction is that of the weights before
    the chunk, plus a term for each earlier step. Subclasses differ in how they sum these.
    """

    def __init__(self, model: Model, state: State, x: Tensor, gaps: Tensor) -> None:
        self.model, self.state, self.x, self.width = model, state, x, state.due.shape[2]
        # A pause that outlasts everything loses whole cells, so later times keep their digits.
        spare = (gaps.detach().floor() - self.width - 2).clamp(min=0)
        time = state.phase + (gaps - spare).cumsum(1)
        cell = (time.detach() + (0.5 + cells.ARRIVED)).floor()
        self.cell, self.phase = cell.long(), time - cell
        # Forgetting counts the presentations of a source, not time. All are [B,C,N].
        self.seen = x.abs().double().cumsum(1)
        self.earlier = functional.pad(self.seen[:, :-1], (0, 0, 1, 0))
        self.since = self.seen[:, -1:] - self.seen
        self.slowest = model.log_rho.amax(0, keepdim=True)

    def kept(self, log_rho: Tensor, count: Tensor) -> Tensor:
        """What is left of a weight after `count` presentations (Eq. 9)."""
        return round_like((log_rho * count).exp(), self.x)

    @abstractmethod
    def recent(self) -> Tensor:
        """The past after the last step, `[B,D,W,N]`."""

    @abstractmethod
    def predictions(self) -> tuple[Tensor, Tensor]:
        """Those that stand just before each step, and those that it makes: `[B,C,D,W,N]`."""

    @abstractmethod
    def lags(self, faded: Tensor) -> Tensor:
        """`faded`, which it may overwrite, plus what the chunk teaches by lag (Eq. 10)."""

    @abstractmethod
    def outcomes(self, faded: Tensor, gains: Tensor) -> Tensor:
        """The same as transforms, with `gains` `[B,R,C,N source]` for what each step teaches."""

    def advance(self) -> tuple[State, Tensor, Tensor]:
        """The next state, but for `F-`, and the two `predictions`."""
        model, x = self.model, self.x
        before, made = self.predictions()
        due = before[:, -1] + made[:, -1]  # Eq. 15
        state = self.state._replace(phase=self.phase[:, -1:], recent=self.recent(), due=due)
        if not model.learning:
            return state, before, made
        total = self.seen[:, -1]
        lags = self.lags(state.lags * self.kept(self.slowest, total)[:, None, :, None, None])
        state = state._replace(lags=round_like(lags, x))
        if not model.recording:
            return state, before, made

        log_rho = model.log_rho[:, None, None]
        fading = self.kept(log_rho, self.since[:, None])
        left = self.kept(log_rho, total[:, None, None])[..., None]
        outcomes = self.outcomes(state.outcomes * left, fading * (1 - log_rho.exp()).to(x))
        share = fading * (1 - (log_rho * x.abs()[:, None]).exp()).to(x)
        ahead = cells.transform(before, model.rates, model.table, self.phase)
        priors = state.priors * left + torch.einsum("brcs,bctl->brtsl", share, ahead)  # Eq. 16
        return (
            state._replace(outcomes=round_like(outcomes, x), priors=round_like(priors, x)),
            before,
            made,
        )
