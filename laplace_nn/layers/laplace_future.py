"""A timeline of the future, and which events deserve credit for it."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.bad_values import mark_invalid, screen_input
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.timescales import Timescales, design
from laplace_nn.ops.future import cells, stream
from laplace_nn.ops.future.model import Model, State
from laplace_nn.ops.future.trials import unmixing
from laplace_nn.ops.inspection import on_host

Part = Literal["what", "when"] | None

_LARGEST_EVENT = 1e6  # a prediction is cubic in the input, and sums of them must fit float32
_FADED = 10.0  # the default horizon, in time constants of the slowest integrator
_SLOWEST_IN_FLOAT32 = 0.999  # beyond this rho, rounding would shift the weights by over 1e-4
_ADVICE = "use fewer symbols or rows, a shorter horizon or a coarser resolution"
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

    log_rho: Tensor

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
    ) -> None:
        units, spectrum = FilterBank(scales, learnable=learnable), _spectrum(rho)
        super().__init__(torch.float64 if max(spectrum) > _SLOWEST_IN_FLOAT32 else torch.float32)
        self.n_features, self.dt = checks.count("n_features", n_features), checks.positive("dt", dt)
        self.units, self.scales, self.rho = units, scales, spectrum
        self.stateful, self.learning = stateful, learning
        if horizon is None:
            system = design(scales).system
            horizon = max(scales.tau_max, _FADED / float(system.integrators(system.rates).min()))
        self.horizon = checks.positive("horizon", horizon)
        self.resolution = checks.positive("resolution", dt if resolution is None else resolution)
        if self.resolution > self.horizon:
            raise ValueError(
                f"the resolution ({self.resolution:g}; by default dt) must not exceed "
                f"the horizon ({self.horizon:g}), or no lag could be learned"
            )
        self._width = math.ceil(self.horizon / self.resolution - 1e-9) + 2
        self._check_memory(1, 1, self._precision, torch.get_default_device())
        log_rho = torch.tensor(spectrum, dtype=torch.float64, device="cpu").log()
        self._register_constant("log_rho", log_rho, exact=True)
        count, width = self.n_features, self._width
        self._register_state(
            state=(count, scales.n_taus),
            phase=(1,),
            recent=(None, width, count),
            due=(None, width, count),
            lags=(None, count, width, count),
            outcomes=(len(spectrum), count, count, 1 + scales.n_taus),
            priors=(len(spectrum), count, count, 1 + scales.n_taus),
        )

    def write(self, x: Tensor, dt: checks.Times | None = None) -> None:
        """Take in the events `x` `[B,T,N]`. Any split into calls gives the same result.

        `dt` `[B,T]` is the time since the step before; 0 is padding.
        """
        with torch.no_grad():
            model, state, x, gaps, length, _ = self._prepare(x, dt, self._stored(x), wait=True)
            with full_precision(x):
                if x.numel():
                    state = stream.write(model, state, x, gaps, length)
            self._store(**state._asdict())

    def wait(self, duration: checks.Times) -> None:
        """Let time pass without events: one number, or one for each batch row."""
        due = self._held().due
        silence = due.new_zeros(len(due), 1, self.n_features)
        self.write(silence, checks.time_axis("duration", duration, due.device)[:, None])

    def forward(self, x: Tensor, dt: checks.Times | None = None) -> Tensor:
        """`F+` after every step of `x`, `[B,T,N,L]`, differentiable in `x` and `dt`.

        Unless the layer is stateful, it starts from nothing and stores nothing.
        """
        if not self.stateful:
            return self._scan(x, None, dt, recording=False)[0]
        y, state = self._scan(x, self._stored(x), dt, recording=True)
        self._store(**state._asdict())
        return y

    def scan(
        self, x: Tensor, state: Sequence[Tensor] | None = None, dt: checks.Times | None = None
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        """`forward` with explicit state, through which gradients flow. It stores nothing."""
        if state is not None:
            if isinstance(state, Tensor) or len(state) != len(State._fields):
                raise ValueError("state must be the tuple of tensors that scan returned")
            state = State(*state)
            self._check_state(state._asdict())
            checks.tensor("x", x, "B,T,N", B=len(state.due))
        y, after = self._scan(x, state, dt, recording=True)
        return y, tuple(after)

    def missed(self, x: Tensor, dt: checks.Times | None = None) -> Tensor:
        """The "not stimulus" if `x` came next: what falls due in each step and does not happen.

        The result is `[B,T,N]`. Nothing is stored, so call it before `write(x)`.
        """
        model, state, events, gaps, length, valid = self._prepare(x, dt, self._stored(x))
        if not x.numel():
            return torch.zeros_like(x)
        with full_precision(x):
            y = stream.missed(model._replace(recording=False), state, events, gaps, length)
        return mark_invalid(y, valid).to(x.dtype)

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

    def _scan(
        self, x: Tensor, before: State | None, dt: checks.Times | None, recording: bool
    ) -> tuple[Tensor, State]:
        model, state, events, gaps, length, valid = self._prepare(x, dt, before)
        units = self.scales.n_taus
        if not x.numel():
            return x[..., None].expand(*x.shape, units), state
        per_input = units
        if torch.is_grad_enabled() and any(v.requires_grad for v in (x, gaps, model.rates)):
            per_input += self._width * (12 if cells.on_grid(state.due) else 48 + 3 * units)
        size = events.numel() * events.element_size() * per_input
        checks.fits("F+ at every step", size, x.device, "pass fewer steps at a time, or use write")
        with full_precision(x):
            y, state = stream.scan(model._replace(recording=recording), state, events, gaps, length)
        return mark_invalid(y, valid).to(x.dtype), state

    def _prepare(
        self, x: Tensor, dt: checks.Times | None, state: State | None, wait: bool = False
    ) -> tuple[Model, State, Tensor, Tensor, int, Tensor | None]:
        """Check the input, and return the arguments of a `stream` function.

        Where values cannot be read without stalling the device, a bad row becomes padding. The
        last result `[B]` then tells which rows are valid.
        """
        checks.tensor("x", x, "B,T,N", N=self.n_features)
        self.units.check_device(x)
        dtype = torch.promote_types(x.dtype, self._precision if state is None else state.due.dtype)
        x, times = checks.steps(x.to(dtype), dt, wait=wait)
        x, times, valid = screen_input(x, times, _LARGEST_EVENT, wait=wait)
        gaps, whole = self._gaps(x, times)
        if valid is not None:
            gaps = torch.where(valid[:, None], gaps, 0)

        depth = 1 if whole and (state is None or cells.on_grid(state.due)) else 3
        self._check_memory(len(x), depth, dtype, x.device)
        state = self._start(x, state, depth)
        rates = torch.nn.functional.pad(self._rates(), (1, 0)) * self.resolution
        model = Model(rates, cells.decays(rates, self._width, x), self.log_rho, self.learning, True)
        per_step = len(x) * self._width * self.n_features * (1 if depth == 1 else len(rates) + 3)
        return model, state, x, gaps, stream.chunk_length(x, self._width, per_step), valid

    def _gaps(self, x: Tensor, times: Tensor | None) -> tuple[Tensor, bool]:
        """The gaps `[B,T]` in cells, and whether they are known to be whole numbers."""
        if times is None:
            step = self.dt / self.resolution
            whole = abs(step - round(step)) < 1e-12 * step
            gap = x.new_full((), round(step) if whole else step, dtype=torch.float64)
            return gap.expand(x.shape[:2]), whole
        gaps = times.double() / self.resolution
        if on_host(gaps) and not gaps.requires_grad:
            # Ten steps of 0.1 are one of 1, although no float says so.
            slack = 1e-14 if times.dtype == torch.float64 else 1.2e-7
            if ((gaps - gaps.round()).abs() <= slack * gaps).all():
                return gaps.round(), True
        return gaps, False

    def _start(self, x: Tensor, state: State | None, depth: int) -> State:
        """`state`, or an empty one, in the dtype of `x` and with `depth` numbers a cell."""
        parts = []
        for index, (name, shape) in enumerate(self._shapes.items()):
            dtype = torch.promote_types(x.dtype, self._state_dtype(name))
            if state is None:
                parts.append(x.new_zeros(len(x), *[size or depth for size in shape], dtype=dtype))
            elif shape[0] is None and depth > 1:
                parts.append(cells.off_grid(state[index].to(dtype)))
            else:
                parts.append(state[index].to(dtype))
        return State(*parts)

    def _check_memory(
        self, rows: int, depth: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        """An update holds up to four versions of the weights, and as much again of one step."""
        count, units = self.n_features, 1 + self.scales.n_taus
        weights = count**2 * (depth * self._width + 2 * len(self.rho) * units)
        step = self._width * (count * depth + 1) * (8 + units)
        what = f"a batch of {rows} with {count:,} symbols and {self._width - 2:,} lags"
        checks.fits(what, 4 * rows * (weights + step) * dtype.itemsize, device, _ADVICE)

    def _rates(self) -> Tensor:
        system = self.units.system
        return system.integrators(system.rates)

    def _stored(self, x: Tensor) -> State | None:
        """The buffers, checked to be a stream that `x` can continue."""
        checks.tensor("x", x, "B,T,N", N=self.n_features)
        held = self._resume(x)
        return None if held is None else State(*held)

    def _held(self) -> State:
        parts = [part for part in map(self._state, State._fields) if part is not None]
        if not parts:
            raise ValueError("this layer has seen no events; write() something first")
        return State(*parts)

    def _check_state(self, state: dict[str, Tensor]) -> None:
        super()._check_state(state)
        if state and len(state) < len(State._fields):
            raise ValueError(f"only {sorted(state)} hold anything")
        depths = [state[name].shape[1] for name in ("recent", "due", "lags") if state]
        if depths not in ([], [1, 1, 1], [3, 3, 3]):
            raise ValueError(f"axis 1 of recent, due and lags must be all 1 or all 3; got {depths}")

    def _state_dtype(self, name: str) -> torch.dtype:
        return torch.float64 if name in ("state", "phase") else self._precision

    def extra_repr(self) -> str:
        low, high = min(self.rho), max(self.rho)
        rho = f"{low:g}" if len(self.rho) == 1 else f"{len(self.rho)} from {low:g} to {high:g}"
        return (
            f"{self.n_features}, dt={self.dt:g}, rho={rho}, stateful={self.stateful}, "
            f"horizon={self.horizon:g}, resolution={self.resolution:g}, learning={self.learning}"
        )


def _spectrum(rho: float | Sequence[float] | Tensor) -> tuple[float, ...]:
    try:
        values = torch.atleast_1d(torch.as_tensor(rho, dtype=torch.float64, device="cpu"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"rho must be a number or a sequence of numbers, not {rho!r}") from error
    if values.ndim > 1 or not len(values) or not ((values > 0) & (values < 1)).all():
        raise ValueError(f"rho must be one value or several, each above 0 and below 1; got {rho}")
    return tuple(values.tolist())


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
