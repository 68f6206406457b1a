"""A timeline of the future, and which events deserve credit for it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import torch
from torch import Tensor

from laplace_nn.core import checks, event_input
from laplace_nn.core.bad_values import mark_invalid, per_row
from laplace_nn.core.event_input import EventInput
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.future_state import IN_FLOAT64, WEIGHTS, Layout, SharedWeights
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.timescales import Timescales, design
from laplace_nn.ops.chunks import hold
from laplace_nn.ops.future import cells, stream, successors, traced
from laplace_nn.ops.future.model import Model, State, Steps
from laplace_nn.ops.future.table import Table
from laplace_nn.ops.future.trials import unmixing
from laplace_nn.ops.inspection import is_concrete
from laplace_nn.ops.mixer.steps import Packing

Part = Literal["what", "when"] | None
Pairs = Literal["all", "next", "both"]

_FADED = 10.0  # the default horizon, in time constants of the slowest integrator
_SLOWEST_IN_FLOAT32 = 0.999  # beyond this rho, rounding would shift the weights by over 1e-4
_KERNEL_ELEMENTS = 2**22  # of the largest temporary in `timeline`


class LaplaceFuture(LaplaceModule):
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
            which the largest makes the predictions. Each is above 0 and below 1.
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
        units, spectrum = FilterBank(scales, learnable=learnable), _spectrum(rho, shared, pairs)
        super().__init__(torch.float64 if max(spectrum) > _SLOWEST_IN_FLOAT32 else torch.float32)
        self.n_features, self.dt = checks.count("n_features", n_features), checks.positive("dt", dt)
        self.units, self.scales, self.rho = units, scales, spectrum
        self.stateful, self.learning, self._pairs = stateful, learning, pairs
        self.horizon, self.resolution, width = _cells(scales, self.dt, horizon, resolution, pairs)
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
                for part in given.pieces(self.n_features):
                    model, state, steps = self._prepare(part, held)
                    with full_precision(x):
                        state = stream.write(model, state, steps) if x.numel() else state
                    held |= state._asdict()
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
                stacklevel=2,
            )
        given = event_input.read(x, dt, reset, self.n_features, self.dt, wait=False)
        if self.stateful:
            y, state = self._scan(given, held, recording=True)
            self._keep(state._asdict() | self._follow(given, held))
        else:
            y = self._from_nothing(given, held)
        return y.to(x.dtype) if x.is_floating_point() else y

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
        y, after = self._scan(given, held, recording=True)
        return y.to(x.dtype) if x.is_floating_point() else y, tuple(after)

    def missed(
        self, x: Tensor, dt: checks.Times | None = None, reset: Tensor | None = None
    ) -> Tensor:
        """The "not stimulus" if `x` came next: what falls due in each step and does not happen.

        The result is `[B,T,N]`. Nothing is stored, so call it before `write(x)`.
        """
        self._needs("all")
        held = self._continued(x)
        given = event_input.read(x, dt, reset, self.n_features, self.dt, wait=False)
        model, state, steps = self._prepare(given, held)
        with full_precision(x):
            y = stream.missed(model, state, steps) if x.numel() else torch.zeros_like(steps.x)
        y = mark_invalid(y, given.valid)
        return y.to(x.dtype) if x.is_floating_point() else y

    def reset(self, mask: Tensor | None = None) -> None:
        """End the sequences of all rows, or of those where the boolean `mask` `[B]` is true.

        Shared weights stay, and unless they are frozen, `next_event` learns that nothing came.
        """
        teaches = self.shared and self.learning and self.pairs != "all"
        held = self._held_state() | self._shared_weights() if teaches else {}
        super().reset(mask)
        if self.common is not None and "latest" in held:
            none = torch.full_like(held["elapsed"], -1, dtype=torch.int64)
            ended = none < 0 if mask is None else torch.as_tensor(mask).to(none.device)[:, None]
            after = self._follow(EventInput(none, None, ended, None), held)
            self.common._store(successors=after["successors"])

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
        table, cues, passed = self._cues(after)
        if elapsed is not None:
            given = checks.time_axis("elapsed", elapsed, passed.device)
            if len(given) not in (1, len(passed)):
                raise ValueError(f"elapsed must be one number, or {len(passed)}; got {len(given)}")
            passed = given.expand_as(passed)
        size = 16 * len(passed) * self.n_features
        checks.fits("the result", size, passed.device, "ask after fewer symbols at a time")
        return successors.forecast(table, cues, passed, quantile)

    def transitions(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """All that shared weights hold for `next_event`, with a row for each cell of waits.

        Returns:
            The source, the target (-1 where the sequence ended), the weight (with `rho=1` a
            count) and the mean wait, each `[E]`, sorted by source, target and wait.
        """
        if not self.shared:
            raise ValueError("transitions lists one set of weights, so it needs shared=True")
        table = self._table(self._stored("successors"))
        (_, source, target, _), (weight, moment) = table.indices(), table.values().unbind(1)
        return source, target + successors.END, weight.clone(), moment / weight

    def past(self) -> Tensor:
        """`F-(s)` now, with the latest step at age 0: `[B,N,L]`."""
        return self._stored("state").to(self._stored("due").dtype, copy=True)

    def transform(self) -> Tensor:
        """`F+(s)` now: `[B,N,L]`."""
        if self.pairs == "next":
            mass, time = self.pending()
            return (mass[..., None] * (time[..., None] * -self._rates()).exp()).sum(2)
        due, rates = self._stored("due"), self._rates() * self.resolution
        with full_precision(due):
            table = cells.decays(rates, self._layout.width, due)
            return cells.transform(due, rates, table, self._stored("phase")[:, 0]).contiguous()

    def pending(self) -> tuple[Tensor, Tensor]:
        """The predictions behind `F+`: how many events are expected, and in how long.

        Both are `[B,N,W]`, with W cells along the future. Empty cells are zero in both. With
        `pairs="next"`, they are those of the next event alone.
        """
        if self.pairs == "next":
            table, cues, elapsed = self._cues(None)
            ahead = successors.outlook(table, cues, elapsed)
            mass, time = successors.pending(ahead, len(elapsed) * self.n_features)
            return mass.unflatten(0, (len(elapsed), -1)), time.unflatten(0, (len(elapsed), -1))
        due = self._stored("due")
        mass, distance = cells.contents(due.double(), self._stored("phase")[:, 0])
        standing = (distance > cells.ARRIVED) & (mass != 0)
        mass, time = (torch.where(standing, v, 0).mT for v in (mass, distance * self.resolution))
        return mass.to(due.dtype).contiguous(), time.to(due.dtype).contiguous()

    def timeline(self) -> Tensor:
        """The inverse of `F+`: what is expected about `scales.taus` from now, `[B,N,L]`.

        Each prediction goes through the method's own kernel, so no derivative is estimated.
        """
        mass, time = self.pending()
        system = self.units.system
        if self.pairs != "next" and cells.on_grid(self._stored("due")):
            cell = torch.arange(-1, mass.shape[2] - 1, dtype=torch.float64, device=mass.device)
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
        within the horizon. `part="when"` is `M` over that, and zero where "what" is. For shared
        weights, B is 1.
        """
        return _select(self._transforms("outcomes"), part)

    def expectations(self, part: Part = None) -> Tensor:
        """`N(rho, s)`, the future that was predicted just before each source. As `weights`."""
        return _select(self._transforms("priors"), part)

    def temporal_difference(self, part: Part = None, floor: float = 1e-12) -> Tensor:
        """`-log(M / N)` (Eq. 17), shaped as `weights(part)`. Negative values are credit.

        Weights below `floor` count as `floor`. So the result is 0 where neither `M` nor `N`
        holds anything, and `-log(M / floor)` for an outcome that nothing else predicted.
        """
        dtype = self._stored("outcomes").dtype
        if checks.positive("floor", floor) < torch.finfo(dtype).tiny:
            raise ValueError(f"floor={floor:g} is too small for {dtype}")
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
        outcomes = self._transforms("outcomes")
        size = 16 * checks.count("trials", trials) * (outcomes[:, 0].numel() + 2 * len(self.rho))
        checks.fits("the history", size, outcomes.device, "ask for fewer trials")
        inverse = unmixing(self.rho, trials, outcomes.dtype).to(outcomes.device)
        history = torch.einsum("ir,brtsl->bitsl", inverse, outcomes.double())
        return _select(history.to(outcomes.dtype), part)

    def _from_nothing(self, given: EventInput, held: dict[str, Tensor]) -> Tensor:
        """`F+` where no state is kept. Padding that is moved to the end of its row can then pass
        for silence, so that all steps are steady; but not if the rows teach each other."""
        movable = given.masked and given.reset is None and not (self.shared and self.learning)
        if not movable or given.dt is None or not given.x.numel():
            return self._scan(given, held, recording=False)[0]
        packing = Packing.of(given.dt != 0)
        x = given.amounts(self.n_features, torch.promote_types(given.x.dtype, self._precision))
        y = self._scan(EventInput(packing.pack(x), None, None, None), held, recording=False)[0]
        spread = hold(packing.unpack(y.flatten(2)), packing.real, None, None)
        return mark_invalid(spread.view(y.shape), given.valid)

    def _scan(
        self, given: EventInput, held: dict[str, Tensor], recording: bool
    ) -> tuple[Tensor, State]:
        model, state, steps = self._prepare(given, held)
        x, units = steps.x, self.scales.n_taus
        if not x.numel():
            return x[..., None].expand(*x.shape, units), state
        per_input = units
        if torch.is_grad_enabled() and any(v.requires_grad for v in (x, steps.gaps, model.rates)):
            per_input += self._layout.width * (12 if cells.on_grid(state.due) else 48 + 3 * units)
        size = x.numel() * x.element_size() * per_input
        checks.fits("F+ at every step", size, x.device, "pass fewer steps at a time, or use write")
        model = model._replace(recording=recording, continued=recording)
        with full_precision(x):
            y, after = traced.scan(model, state, steps)
        if given.valid is not None and model.steady and recording:  # time passed in bad rows too
            valid = per_row(given.valid, state.due)
            recent, due = (torch.where(valid, after[i], state[i]) for i in (2, 3))
            after = after._replace(recent=recent, due=due)
        return mark_invalid(y, given.valid), after

    def _prepare(self, given: EventInput, held: dict[str, Tensor]) -> tuple[Model, State, Steps]:
        """The arguments of a `stream` function."""
        self.check_device(given.x)
        dtype = held["lags"].dtype if "lags" in held else self._precision
        x = given.amounts(self.n_features, torch.promote_types(given.x.dtype, dtype))
        gaps, whole = self._layout.gaps(x, None if given.masked else given.dt, self.dt)
        if given.masked and given.dt is not None:
            gaps = gaps * (given.dt != 0)
        if given.valid is not None:
            gaps = torch.where(given.valid[:, None], gaps, 0)
        rates = torch.nn.functional.pad(self._rates(), (1, 0)) * self.resolution
        state = self._layout.start(held, x, whole, stream.may_read(x, gaps, rates, *held.values()))
        table = cells.decays(rates, self._layout.width, x)
        steady = given.dt is None and bool(self._layout.cells_a_step == 1)
        model = Model(rates, table, self.log_rho, bool(self.learning), self.shared, steady)
        return model, state, Steps(x, gaps, given.reset)

    def _follow(self, given: EventInput, held: dict[str, Tensor]) -> dict[str, Tensor]:
        """The parts behind `next_event`, after those steps."""
        if self.pairs == "all":
            return {}
        x, (rows, steps) = given.x.detach(), given.x.shape[:2]
        if not is_concrete(x):
            raise ValueError(f'pairs="{self.pairs}" reads the events, so they cannot be traced')
        self.check_device(x)
        checks.fits(f"a batch of {rows}", 48 * rows * self.n_features, x.device, "use fewer rows")
        empty = torch.zeros((), dtype=torch.float64, device=x.device)
        parts = {
            "latest": empty.expand(rows, self.n_features),
            "rank": empty.expand(rows, self.n_features),
            "elapsed": empty.expand(rows, 1),
            "successors": empty.expand(1 if self.shared else rows, 0, 5),
        }
        parts = {name: held.get(name, value).contiguous() for name, value in parts.items()}
        if not x.numel():
            return parts
        gaps = empty + self.dt if given.dt is None else given.dt.detach().double()
        table = self._table(parts["successors"])
        after = successors.advance(
            table,
            successors.Open(*(parts[name] for name in successors.Open._fields)),
            successors.events_of(x),
            gaps.expand(rows, steps),
            empty.bool().expand(rows, steps) if given.reset is None else given.reset,
            max(self.rho) if self.learning else None,
            self.shared,
        )
        return after._asdict() | {"successors": table.pack()}

    def _cues(
        self, after: Tensor | Sequence[int] | None
    ) -> tuple[Table, successors.Events, Tensor]:
        """The arguments of `successors.outlook`."""
        table = self._table(self._stored("successors"))
        if after is None:
            cues = successors.events_of(self._stored("latest")[:, None])
            elapsed = self._stored("elapsed")[:, 0]
        else:
            symbols = torch.atleast_1d(torch.as_tensor(after, device=table.keys.device))
            known = event_input.are_symbols(symbols, 1) and (symbols.long() < self.n_features).all()
            if not known or (symbols < 0).any():
                raise ValueError(f"after must be symbols [Q], from 0 to {self.n_features - 1}")
            if not self.shared and len(symbols) != table.sizes[0]:
                raise ValueError(f"after needs one symbol for each of the {table.sizes[0]} rows")
            cues = successors.events_of(symbols.long()[:, None])
            elapsed = torch.zeros_like(cues.amount)
        return table, cues if self.shared else cues._replace(step=cues.row), elapsed

    def _table(self, packed: Tensor) -> Table:
        return Table(packed, successors.sizes(self.n_features))

    def _transforms(self, name: str) -> Tensor:
        return self._layout.transforms(self._stored(name))

    def _rates(self) -> Tensor:
        system = self.units.system
        return system.integrators(system.rates)

    def _needs(self, pairs: Pairs) -> None:
        if self.pairs not in (pairs, "both"):
            raise ValueError(f'this needs a layer with pairs="{pairs}" or "both"')

    def _shared_weights(self) -> dict[str, Tensor]:
        return {} if self.common is None else self.common._held_state()

    def _continued(self, x: Tensor) -> dict[str, Tensor]:
        """All that is stored, checked to be a stream that `x` can continue."""
        event_input.check_shape(x, self.n_features)
        self._resume(x)
        return self._held_state() | self._shared_weights()

    def _stored(self, name: str) -> Tensor:
        """A stored part, for reading."""
        self._needs("all" if name in State._fields else "next")
        held = self._held_state() | self._shared_weights()
        if name not in held:
            raise ValueError("this layer holds no events; write() something first")
        return held[name]

    def _keep(self, parts: dict[str, Tensor]) -> None:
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


def _spectrum(rho: float | Sequence[float] | Tensor, shared: bool, pairs: str) -> tuple[float, ...]:
    try:
        values = torch.atleast_1d(torch.as_tensor(rho, dtype=torch.float64, device="cpu"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"rho must be a number or a sequence of numbers, not {rho!r}") from error
    below = values <= 1 if pairs == "next" else values < 1
    if values.ndim > 1 or not len(values) or not ((values > 0) & below).all():
        raise ValueError(
            'rho must be one value or several, each above 0 and below 1 (or 1, with pairs="next"); '
            f"got {rho}"
        )
    if len(values) > 1 and (shared or pairs == "next"):
        raise ValueError('rho must be one value with shared=True or pairs="next"')
    return tuple(values.tolist())


def _cells(
    scales: Timescales, dt: float, horizon: float | None, resolution: float | None, pairs: str
) -> tuple[float, float, int]:
    """The horizon, the resolution, and the number of cells W."""
    if pairs == "next":
        if horizon is not None or resolution is not None:
            raise ValueError('pairs="next" learns any wait, and takes no horizon or resolution')
        return math.inf, dt, 0
    if horizon is None:
        system = design(scales).system
        horizon = max(scales.tau_max, _FADED / float(system.integrators(system.rates).min()))
    horizon = checks.positive("horizon", horizon)
    resolution = checks.positive("resolution", dt if resolution is None else resolution)
    if resolution > horizon:
        raise ValueError(
            f"the resolution ({resolution:g}; by default dt) must not exceed "
            f"the horizon ({horizon:g}), or no lag could be learned"
        )
    return horizon, resolution, math.ceil(horizon / resolution - 1e-9) + 2


def _select(weights: Tensor, part: Part) -> Tensor:
    """Split `[...,1+L]`, whose first column is s = 0. The result is a copy."""
    what, whole = weights[..., :1], weights[..., 1:]
    if part is None:
        return whole.clone(memory_format=torch.contiguous_format)
    if part == "what":
        return what[..., 0].clone(memory_format=torch.contiguous_format)
    if part == "when":
        return torch.where(what == 0, 0, whole / torch.where(what == 0, 1, what))
    raise ValueError(f'part must be "what", "when" or None; got {part!r}')
