"""A timeline of the future, and which events deserve credit for it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import torch
from torch import Tensor

from laplace_nn.core import checks, event_input, future_settings, future_weights
from laplace_nn.core.errors import named_errors
from laplace_nn.core.event_input import EventInput
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.future_all_pairs import AllPairs
from laplace_nn.core.future_next_pairs import NextPairs
from laplace_nn.core.future_state import IN_FLOAT64, WEIGHTS, Held, Layout, SharedWeights
from laplace_nn.core.future_weights import Part
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.timescales import Timescales
from laplace_nn.ops.future.model import State
from laplace_nn.ops.inspection import is_concrete
from laplace_nn.ops.system import timeline_of

Pairs = Literal["all", "next", "both"]

_SLOWEST_IN_FLOAT32 = 0.999  # beyond this rho, rounding would shift the weights by over 1e-4


@named_errors
class LaplaceFuture(LaplaceModule):
    """Learns what follows what, and when, and keeps `F+(s)`, the Laplace transform of the future.

    This is Howard, Esfahani, Le & Sederberg, "Foundations of a temporal RL" (2023). At an event
    x, the layer adds `M x` to the future, scales the weights from x by rho, adds `(1 - rho) F-` to
    the weights into x, and then adds x to the past `F-`. `M` tends to `P(y|x) E[exp(-s lag)]`.
    A prediction comes closer as time passes, and is gone once it has arrived.

    An input of 1 is one event, whatever `dt` is. Events in one step are simultaneous, and do not
    predict each other. Any other value v counts as v events, and forgets by `rho ** abs(v)`;
    it must be under 1e6 in size. Gaps that are scaled give a clock whose rate varies (Eq. 7).

    Args:
        n_features: N, the number of symbols.
        scales: the units. Their `rates` are the values of s.
        dt: the time between steps.
        rho: what a weight keeps at each presentation of its source. One value, or R of them, of
            which the largest makes the predictions. Each is above 0 and below 1. Above 0.999 the
            layer works in float64.
        stateful: `forward` continues from what is stored, and stores its input.
        horizon: the longest lag that is learned. By default it is where the slowest integrator
            has faded to `exp(-10)`, and at least `tau_max`.
        resolution: by default `dt`. Times are not rounded to it, but due times that are not its
            multiples, and are within three times it of each other, may merge at their mean.
        learning: False freezes the weights. It is an attribute too, and can be set at any time.
        learnable: train the taus.
        shared: one set of weights serves all batch rows, learns from them all, and outlasts
            `reset`. Otherwise each row has its own, which go with its sequence.
        pairs: which pairs of events are learned: "all" within the horizon, as in the paper; each
            event with the "next" one, after any wait, for `next_event`; or "both". With "next",
            rho may be 1, which counts all sequences alike.

    Examples:
        >>> from laplace_nn import Timescales
        >>> future = LaplaceFuture(2, Timescales(5, 40, 4), rho=0.5)
        >>> trial = torch.zeros(1, 100, 2)
        >>> trial[0, 0, 0] = trial[0, 20, 1] = 1  # symbol 1 comes 20 steps after symbol 0
        >>> future.write(trial.repeat(1, 30, 1))
        >>> future.write(trial[:, :11])  # symbol 0, and 10 steps of silence
        >>> future.scales.taus[future.timeline()[0, 1].argmax()]
        tensor(10.)
    """

    log_rho: Tensor
    _recorded = ("dt", "resolution", "shared", "pairs")

    def __init__(
        self,
        n_features: int,
        scales: Timescales,
        dt: float = 1.0,
        rho: float | Sequence[float] | Tensor = 0.99,
        stateful: bool = False,
        *,
        horizon: float | None = None,
        resolution: float | None = None,
        learning: bool = True,
        learnable: bool = False,
        shared: bool = False,
        pairs: Pairs = "all",
    ) -> None:
        if pairs not in ("all", "next", "both"):
            raise ValueError(f'pairs must be "all", "next" or "both"; got {pairs!r}')
        units = FilterBank(scales, learnable=learnable)
        spectrum = future_settings.spectrum(rho, shared, pairs)
        super().__init__(torch.float64 if max(spectrum) > _SLOWEST_IN_FLOAT32 else torch.float32)
        self.n_features, self.dt = checks.count("n_features", n_features), checks.positive("dt", dt)
        self.units, self.scales, self.rho = units, scales, spectrum
        self.stateful, self.learning, self._pairs = stateful, learning, pairs
        self.horizon, self.resolution, width = future_settings.cells(
            scales, self.dt, horizon, resolution, pairs
        )
        step = self.dt / self.resolution
        whole = round(step) if abs(step - round(step)) < 1e-12 * step else None
        sizes = self.n_features, width, scales.n_taus, len(spectrum)
        self._layout = Layout(*sizes, self.resolution, whole, bool(shared))
        if pairs != "next":
            self._layout.check_memory(1, 1, self._precision, torch.get_default_device(), True)
        log_rho = torch.tensor(spectrum, dtype=torch.float64, device="cpu").log()
        self._register_constant("log_rho", log_rho, exact=True)
        shapes = self._layout.shapes(pairs)
        self.common: SharedWeights | None = None
        if shared:
            weights = {name: shapes.pop(name) for name in WEIGHTS if name in shapes}
            self.common = SharedWeights(self._layout, weights, self.least)
        self._register_state(**shapes)

    @property
    def shared(self) -> bool:
        """Whether all batch rows share one set of weights."""
        return self._layout.shared

    @property
    def pairs(self) -> Pairs:
        """Which pairs of events are learned."""
        return self._pairs

    @property
    def rates(self) -> Tensor:
        """The rate s of each unit, `[L]`."""
        return self._rates().to(self._precision, copy=True)

    def write(self, x: Tensor, dt: checks.Times | None = None, reset: Tensor | None = None) -> None:
        """Take in events. Any split into calls gives the same result.

        Args:
            x: amounts `[B,T,N]`, or whole numbers `[B,T]` that name a symbol, with -1 for none.
            dt: `[B,T]`, the time since the step before. Among amounts, 0 is padding. Among
                symbols, it puts an event at the same time as the one before, and after it in order.
            reset: `[B,T]`, true where a new sequence begins at that step.
        """
        with torch.no_grad():
            held = self._continued(x)
            given = event_input.read(x, dt, reset, self.n_features, self.dt, wait=True)
            if self.pairs != "next":
                held = self._all_pairs(x).write(given, held)
            self._keep(held | self._follow(given, held))

    def wait(self, duration: checks.Times) -> None:
        """Let time pass without events: one number, or one for each batch row."""
        rows = self._stored("elapsed" if self.pairs == "next" else "phase")
        silence = torch.full_like(rows, -1, dtype=torch.int64)
        self.write(silence, checks.time_axis("duration", duration, rows.device)[:, None])

    def forward(
        self, x: Tensor, dt: checks.Times | None = None, reset: Tensor | None = None
    ) -> Tensor:
        """`F+` after every step, `[B,T,N,L]`, differentiable in `x` and `dt`. As for `write`.

        Unless the layer is stateful, it stores nothing, and starts new sequences: with the shared
        weights, or else with none.
        """
        self._needs("all")
        event_input.check_shape(x, self.n_features)
        held = self._continued(x) if self.stateful else self._shared_weights()
        if (
            not (self.stateful or self.shared or torch.compiler.is_compiling())
            and self._held_state()
        ):
            warnings.warn(
                "forward starts from nothing, without the weights that this layer has learned; "
                "stateful=True continues its streams, and shared=True keeps weights for new ones",
                stacklevel=3,
            )
        given = event_input.read(x, dt, reset, self.n_features, self.dt, wait=False)
        y, state = self._all_pairs(x).scan(given, held, recording=self.stateful)
        if self.stateful:
            self._keep(state._asdict() | self._follow(given, held))
        return _like(x, y)

    def scan(
        self,
        x: Tensor,
        state: Sequence[Tensor] | None = None,
        dt: checks.Times | None = None,
        reset: Tensor | None = None,
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """`forward` with explicit state, through which gradients flow. It stores nothing."""
        self._needs("all")
        event_input.check_shape(x, self.n_features)
        held = self._shared_weights()
        if state is not None:
            if isinstance(state, Tensor) or len(state) != len(State._fields):
                raise ValueError("state must be the tuple of tensors that scan returned")
            held = dict(zip(State._fields, state, strict=True))
            self._layout.check(held, list(held))
            if x.shape[0] != (rows := state[0].shape[0]):
                raise ValueError(
                    f"x must have the state's batch size B={rows}; got {list(x.shape)}"
                )
        given = event_input.read(x, dt, reset, self.n_features, self.dt, wait=False)
        y, after = self._all_pairs(x).scan(given, held, recording=True)
        return _like(x, y), tuple(after)

    def missed(
        self, x: Tensor, dt: checks.Times | None = None, reset: Tensor | None = None
    ) -> Tensor:
        """The "not stimulus" if `x` came next: what falls due in each step and does not happen.

        The result is `[B,T,N]`. Nothing is stored, so call it before `write(x)`. An event meets a
        prediction if it comes on time, or at most half of `resolution` late.
        """
        self._needs("all")
        held = self._continued(x)
        given = event_input.read(x, dt, reset, self.n_features, self.dt, wait=False)
        return _like(x, self._all_pairs(x).missed(given, held))

    def reset(self, mask: Tensor | None = None) -> None:
        """End the sequences of all rows, or of those where the boolean `mask` `[B]` is true.

        Shared weights stay, and unless they are frozen, `next_event` learns that nothing came.
        """
        teaches = self.shared and self.learning and self.pairs != "all"
        held = self._held_state() | self._shared_weights() if teaches else {}
        super().reset(mask)
        if self.common is not None and "latest" in held:
            self.common._store(successors=self._next_pairs().ended(held, mask))

    def forget(self) -> None:
        """Erase everything, shared weights too."""
        super().reset()
        if self.common is not None:
            self.common.reset()

    def next_event(
        self,
        after: Tensor | Sequence[int] | None = None,
        elapsed: checks.Times | None = None,
        quantile: float = 0.5,
    ) -> tuple[Tensor, Tensor]:
        """Which event comes next, and when. It needs `pairs="next"` or `"both"`.

        Args:
            after: the symbols `[Q]` to look ahead from; one for each row unless the weights are
                shared. By default each row's latest event.
            elapsed: for how long nothing has come since, one number or `[Q]`. By default 0, or
                without `after`, the time that has passed in each row.
            quantile: of the waits. By default their median.

        Returns:
            The probability that each event is next, and its wait from now if it is: two of
            `[Q,N]`, in float64. What the probabilities leave of 1 is that of the sequence ending.
            After a symbol that has never been followed they are all 0. The wait is infinite
            where the probability is 0.
        """
        if not 0 <= checks.finite("quantile", quantile) <= 1:
            raise ValueError(f"quantile must be from 0 to 1, not {quantile}")
        return self._next_pairs().forecast(self._held("successors"), after, elapsed, quantile)

    def transitions(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """All that shared weights hold for `next_event`, with a row for each cell of waits.

        Returns:
            The source, the target (-1 where the sequence ended), the weight (with `rho=1` a
            count) and the mean wait, each `[E]`, sorted by source, target and wait.
        """
        if not self.shared:
            raise ValueError("transitions lists one set of weights, so it needs shared=True")
        return self._next_pairs().transitions(self._held("successors"))

    def past(self) -> Tensor:
        """`F-(s)` now, with the latest step at age 0: `[B,N,L]`."""
        return self._stored("state").to(self._stored("due").dtype, copy=True)

    def transform(self) -> Tensor:
        """`F+(s)` now: `[B,N,L]`."""
        if self.pairs == "next":
            mass, time = self.pending()
            return (mass[..., None] * (time[..., None] * -self._rates()).exp()).sum(2)
        return self._all_pairs().transform(self._held("due"))

    def pending(self) -> tuple[Tensor, Tensor]:
        """The predictions behind `F+`: how many events are expected, and in how long.

        Both are `[B,N,W]`, with W cells along the future. Empty cells are zero in both. With
        `pairs="next"`, they are those of the next event alone.
        """
        if self.pairs == "next":
            return self._next_pairs().pending(self._held("successors"))
        return self._all_pairs().pending(self._held("due"))

    def timeline(self) -> Tensor:
        """The inverse of `F+`: what is expected about `scales.taus` from now, `[B,N,L]`.

        Each prediction goes through the method's own kernel, so no derivative is estimated.
        """
        mass, time = self.pending()
        grid = None if self.pairs == "next" else self._all_pairs().times(self._held("due"))
        with full_precision(mass):
            return timeline_of(self.units.system, mass, time if grid is None else grid)

    def weights(self, part: Part = None) -> Tensor:
        """`M(rho, s)`, the future that has followed each source: `[B,R,N target,N source,L]`.

        `part="what"` is its value at s = 0, without the L axis: how often the target follows
        within the horizon. `part="when"` is `M` over that, and zero where "what" is. For shared
        weights, B is 1.
        """
        return future_weights.select(self._transforms("outcomes"), part)

    def expectations(self, part: Part = None) -> Tensor:
        """`N(rho, s)`, the future that was predicted just before each source. As `weights`."""
        return future_weights.select(self._transforms("priors"), part)

    def temporal_difference(self, part: Part = None, floor: float = 1e-12) -> Tensor:
        """`-log(M / N)` (Eq. 17), shaped as `weights(part)`. Negative values are credit.

        Weights below `floor` count as `floor`. So the result is 0 where neither `M` nor `N`
        holds anything, and `-log(M / floor)` for an outcome that nothing else predicted.
        """
        followed, expected = self._transforms("outcomes"), self._transforms("priors")
        return future_weights.temporal_difference(followed, expected, part, floor)

    def history(self, trials: int, part: Part = None) -> Tensor:
        """What followed each source on its last `trials` presentations, latest first (Eq. 13).

        The result is `[B,trials,N target,N source,L]`: `exp(-s lag)` where the target came, and 0
        where it did not. `part` is as in `weights`. It is read from the spectrum of rho, so
        recent trials are sharp and older ones blur; more values of rho and float64 reach further.
        With 24 values from 0.05 to 0.9, about 3 trials come back in float32, and 7 in float64.
        """
        if len(set(self.rho)) < 2:
            raise ValueError("trial history is read across forgetting rates: give several rho")
        return future_weights.history(self._transforms("outcomes"), self.rho, trials, part)

    def _all_pairs(self, x: Tensor | None = None) -> AllPairs:
        """The constants for a read, or for the input `x`, which must be on their device."""
        if x is not None:
            self.check_device(x)
        learning = bool(self.learning)
        return AllPairs(
            self._layout, self._rates(), self.log_rho, self.dt, learning, self._precision
        )

    def _next_pairs(self) -> NextPairs:
        rho = max(self.rho) if self.learning else None
        return NextPairs(self.n_features, self.dt, rho, self.shared)

    def _follow(self, given: EventInput, held: Held) -> Held:
        """The parts behind `next_event`, after those steps."""
        if self.pairs == "all":
            return {}
        if not is_concrete(given.x.detach()):
            raise ValueError(f'pairs="{self.pairs}" reads the events, so they cannot be traced')
        self.check_device(given.x)
        return self._next_pairs().write(given, held)

    def _transforms(self, name: str) -> Tensor:
        return self._layout.transforms(self._stored(name))

    def _rates(self) -> Tensor:
        system = self.units.system
        return system.integrators(system.rates)

    def _needs(self, pairs: Pairs) -> None:
        if self.pairs not in (pairs, "both"):
            raise ValueError(f'this needs a layer with pairs="{pairs}" or "both"')

    def _shared_weights(self) -> Held:
        return {} if self.common is None else self.common._held_state()

    def _continued(self, x: Tensor) -> Held:
        """All that is stored, checked to be a stream that `x` can continue."""
        event_input.check_shape(x, self.n_features)
        self._resume(x)
        return self._held_state() | self._shared_weights()

    def _held(self, name: str) -> Held:
        """All that is stored, for reading. It includes the part `name`."""
        self._needs("all" if name in State._fields else "next")
        held = self._held_state() | self._shared_weights()
        if name not in held:
            raise ValueError("this layer holds no events; write() something first")
        return held

    def _stored(self, name: str) -> Tensor:
        return self._held(name)[name]

    def _keep(self, parts: Held) -> None:
        if self.common is not None:
            self.common._store(**{name: parts.pop(name) for name in self.common._shapes})
        self._store(**parts)

    def _check_state(self, state: dict[str, Tensor]) -> None:
        self._layout.check(state, list(self._shapes))

    def _check_found(self, found: Mapping[str, Tensor]) -> None:
        super()._check_found(found)
        if self.common is not None:  # or the streams would load before the weights are refused
            inner = {k.removeprefix("common."): v for k, v in found.items() if "common." in k}
            self.common._check_found(inner)

    def _state_dtype(self, name: str) -> torch.dtype:
        return torch.float64 if name in IN_FLOAT64 else self._precision

    def extra_repr(self) -> str:
        low, high = min(self.rho), max(self.rho)
        rho = f"{low:g}" if len(self.rho) == 1 else f"{len(self.rho)} from {low:g} to {high:g}"
        return (
            f"{self.n_features}, dt={self.dt:g}, rho={rho}, stateful={self.stateful}, "
            f"horizon={self.horizon:g}, resolution={self.resolution:g}, learning={self.learning}, "
            f"shared={self.shared}, pairs={self.pairs!r}"
        )


def _like(x: Tensor, y: Tensor) -> Tensor:
    """`y` in the dtype of `x`, unless those are symbols."""
    return y.to(x.dtype) if x.is_floating_point() else y
