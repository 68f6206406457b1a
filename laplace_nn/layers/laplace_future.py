"""A timeline of the future, and which events deserve credit for it."""

from typing import Literal

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.module import full_precision
from laplace_nn.layers.future_stream import FutureStream
from laplace_nn.ops.future import cells
from laplace_nn.ops.future.trials import unmixing

Part = Literal["what", "when"] | None

_KERNEL_ELEMENTS = 2**22  # of the largest temporary in `timeline`


class LaplaceFuture(FutureStream):
    """Learns what follows what, and when, and keeps `F+(s)`, the Laplace transform of the future.

    This is Howard, Esfahani, Le & Sederberg, "Foundations of a temporal RL" (2023). At an event
    x, the layer adds `M x` to the future, scales the weights from x by rho, adds `(1 - rho) F-` to
    the weights into x, and then adds x to the past `F-`. `M` tends to `P(y|x) E[exp(-s lag)]`.
    A prediction comes closer as time passes, and is gone once it has arrived.

    An input of 1 is one event, whatever `dt` is. Events in one step are simultaneous, and do not
    predict each other. Any other value v counts as v events, and forgets by `rho ** abs(v)`.

    Args:
        n_features: N, the number of symbols.
        scales: the units. Their `rates` are the values of s.
        dt: the time between steps.
        rho: what a weight keeps at each presentation of its source. One value, or R of them, of
            which the largest makes the predictions.
        stateful: `forward` continues from what is stored, and stores its input.
        horizon: the longest lag that is learned. By default it is where the slowest integrator
            has faded to `exp(-10)`, and at least `tau_max`.
        resolution: by default `dt`. Times are not rounded to it, but due times that are not its
            multiples, and are within three times it of each other, may merge at their mean.
        learning: False freezes the weights. It is an attribute too, and can be set at any time.
        learnable: train the taus.

    >>> from laplace_nn import Timescales
    >>> future = LaplaceFuture(2, Timescales(5, 40, 4), rho=0.5)
    >>> trial = torch.zeros(1, 100, 2)
    >>> trial[0, 0, 0] = trial[0, 20, 1] = 1  # symbol 1 comes 20 steps after symbol 0
    >>> future.write(trial.repeat(1, 30, 1))
    >>> future.write(trial[:, :11])  # symbol 0, and 10 steps of silence
    >>> future.scales.taus[future.timeline()[0, 1].argmax()]
    tensor(10.)
    """

    @property
    def rates(self) -> Tensor:
        """The rate s of each unit, `[L]`."""
        return self._rates().to(self._precision, copy=True)

    def past(self) -> Tensor:
        """`F-(s)` now, with the latest step at age 0: `[B,N,L]`."""
        state = self._held()
        return state.state.to(state.due.dtype, copy=True)

    def transform(self) -> Tensor:
        """`F+(s)` now: `[B,N,L]`."""
        state, rates = self._held(), self._rates() * self.resolution
        with full_precision(state.due):
            table = cells.decays(rates, self._width, state.due)
            return cells.transform(state.due, rates, table, state.phase[:, 0]).contiguous()

    def pending(self) -> tuple[Tensor, Tensor]:
        """The predictions behind `F+`: how many events are expected, and in how long.

        Both are `[B,N,W]`, with W cells along the future. Empty cells are zero in both.
        """
        state = self._held()
        mass, distance = cells.contents(state.due.double(), state.phase[:, 0])
        standing = (distance > cells.ARRIVED) & (mass != 0)
        mass, time = (torch.where(standing, v, 0).mT for v in (mass, distance * self.resolution))
        return mass.to(state.due.dtype).contiguous(), time.to(state.due.dtype).contiguous()

    def timeline(self) -> Tensor:
        """The inverse of `F+`: what is expected about `scales.taus` from now, `[B,N,L]`.

        Each prediction goes through the method's own kernel, so no derivative is estimated.
        """
        mass, time = self.pending()
        system = self.units.system
        if cells.on_grid(self._held().due):
            cell = torch.arange(-1, self._width - 1, dtype=torch.float64, device=mass.device)
            time = cell.clamp(min=0) * self.resolution
        size = time[..., 0].numel() * system.weights[:, 0].numel()
        length = max(1, _KERNEL_ELEMENTS // max(size, 1))
        with full_precision(mass):
            terms = [
                torch.einsum("...w,...wl->...l", amounts.double(), system.kernel(times.double()))
                for amounts, times in zip(
                    mass.split(length, -1), time.split(length, -1), strict=True
                )
            ]
        return torch.stack(terms).sum(0).to(mass.dtype)

    def weights(self, part: Part = None) -> Tensor:
        """`M(rho, s)`, the future that has followed each source: `[B,R,N target,N source,L]`.

        `part="what"` is its value at s = 0, without the L axis: how often the target follows
        within the horizon. `part="when"` is `M` over that, and zero where "what" is.
        """
        return _part(self._held().outcomes, part)

    def expectations(self, part: Part = None) -> Tensor:
        """`N(rho, s)`, the future that was predicted just before each source. As `weights`."""
        return _part(self._held().priors, part)

    def temporal_difference(self, part: Part = None, floor: float = 1e-12) -> Tensor:
        """`-log(M / N)` (Eq. 17), shaped as `weights(part)`. Negative values are credit.

        Weights below `floor` count as `floor`. So the result is 0 where neither `M` nor `N`
        holds anything, and `-log(M / floor)` for an outcome that nothing else predicted.
        """
        state = self._held()
        if checks.positive("floor", floor) < torch.finfo(state.due.dtype).tiny:
            raise ValueError(f"floor={floor:g} is too small for {state.due.dtype}")
        expected, followed = self.expectations(part), self.weights(part)
        return expected.clamp(min=floor).log() - followed.clamp(min=floor).log()

    def history(self, trials: int, part: Part = None) -> Tensor:
        """What followed each source on its last `trials` presentations, latest first (Eq. 13).

        The result is `[B,trials,N target,N source,L]`: `exp(-s lag)` where the target came, and 0
        where it did not. `part` is as in `weights`. It is read from the spectrum of rho, so
        recent trials are sharp and older ones blur; more values of rho and float64 reach further.
        """
        if len(set(self.rho)) < 2:
            raise ValueError("trial history is read across forgetting rates: give several rho")
        outcomes = self._held().outcomes
        size = 16 * checks.count("trials", trials) * (outcomes[:, 0].numel() + 2 * len(self.rho))
        checks.fits("the history", size, outcomes.device, "ask for fewer trials")
        inverse = unmixing(self.rho, trials, outcomes.dtype).to(outcomes.device)
        history = torch.einsum("ir,brtsl->bitsl", inverse, outcomes.double())
        return _part(history.to(outcomes.dtype), part)


def _part(weights: Tensor, part: Part) -> Tensor:
    """Split `[...,1+L]`, whose first column is s = 0. The result is a copy."""
    what, whole = weights[..., :1], weights[..., 1:]
    if part is None:
        return whole.clone(memory_format=torch.contiguous_format)
    if part == "what":
        return what[..., 0].clone(memory_format=torch.contiguous_format)
    if part == "when":
        return torch.where(what == 0, 0, whole / torch.where(what == 0, 1, what))
    raise ValueError(f'part must be "what", "when" or None; got {part!r}')
