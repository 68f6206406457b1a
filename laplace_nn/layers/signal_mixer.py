"""A mixer for sampled signals, which sees the signal and neither its sampling rate nor its pace."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from laplace_nn.core import checks
from laplace_nn.core.errors import named_errors
from laplace_nn.core.mixer import Mixer
from laplace_nn.core.module import full_precision
from laplace_nn.ops.chunks import hold
from laplace_nn.ops.discrete import DiscreteSystem
from laplace_nn.ops.inspection import is_symbolic, on_host
from laplace_nn.ops.methods.integrators import Leads
from laplace_nn.ops.patterns.layout import whole
from laplace_nn.ops.patterns.search import best_response

_TAPS = 4  # the octaves that a pattern spans
_FASTEST, _SLOWEST = -3, 12  # by default, in octaves from `dt`
_MOST_OCTAVES = 20  # a slower float32 state would stall
_CACHED = 2**18  # inputs that a CPU takes at once


class SignalState(NamedTuple):
    """All that a `SignalMixer` keeps of the past."""

    leads: Tensor  # [B,values,rates]: how far each value is above its running mean
    latest: Tensor  # the last projected sample


@named_errors
class SignalMixer(Mixer):
    """Mixes the samples `[B,T,d_model]` of a signal over time, causally, at any rate and pace.

    The samples are joined by straight lines, and that signal is integrated exactly at one rate for
    each octave. The differences of neighbouring rates are its timeline. Learned patterns slide
    along the timeline, and each gives its best response. Another pace only shifts the timeline,
    and so leaves those as they are. They are added to a direct path, gated and projected. Put a
    norm before the layer and a residual connection around it.

    Args:
        d_model: the size of the last axis.
        reach: the slowest time constant, in the unit of `dt`. It is rounded up to `dt` times a
            power of two, and by default is 4,096 steps.
        dt: the time between samples, or a typical gap.
        shortest: the fastest time constant, rounded down likewise; by default an eighth of `dt`.
        durations: let each pattern learn a duration that it prefers, for tasks in which the pace
            is the answer. The sampling rate still does not matter.
        stateful: continue from one call to the next.

    Examples:
        >>> layer = SignalMixer(32, reach=2.0, dt=0.01)
        >>> y, state = layer.scan(torch.randn(2, 300, 32), dt=0.02 * torch.rand(2, 300))
        >>> layer.step(torch.randn(2, 32), state).shape
        torch.Size([2, 32])
    """

    rates: Tensor  # [R,1], for each step of `dt`
    readout: Tensor  # [R,1,1], ones
    change: Tensor  # [R]: what a step of `dt` does to a lead,
    share: Tensor  # and how much of a rise it adds
    places: Tensor  # [R-TAPS,1]: the octave of a pattern's fastest unit
    _recorded = ("dt", "reach", "shortest", "durations")

    def __init__(
        self,
        d_model: int,
        reach: float | None = None,
        *,
        dt: float = 1.0,
        shortest: float | None = None,
        durations: bool = False,
        stateful: bool = False,
    ) -> None:
        super().__init__()
        self.d_model, self.dt = checks.count("d_model", d_model), checks.positive("dt", dt)
        self.durations, self.stateful = bool(durations), stateful
        values, patterns = max(8, d_model // 4), whole(d_model)
        self._sizes = [values, patterns, patterns]  # and the direct path, and the gate
        self.in_proj = nn.Linear(d_model, sum(self._sizes))
        self.filters = nn.Parameter(torch.empty(values, _TAPS, patterns))
        self.out_proj = nn.Linear(patterns, d_model, bias=False)
        self.preferred = nn.Parameter(torch.empty(patterns)) if durations else None
        self._set_range(*self._octaves_for(shortest, reach, _FASTEST, _SLOWEST))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start with responses as large as the input, open gates, and all durations preferred."""
        nn.init.normal_(self.in_proj.weight, std=self.d_model**-0.5)
        nn.init.zeros_(self.in_proj.bias)[-self._sizes[2] :] = 1
        nn.init.normal_(self.filters, std=3 / math.sqrt(self._sizes[0] * _TAPS))
        self.out_proj.reset_parameters()
        if self.preferred is not None:
            first, last = self._octaves[0], self._octaves[-_TAPS - 1]
            self.preferred.copy_(torch.linspace(first, last, len(self.preferred)))

    def _mix(
        self, x: Tensor, state: Any, gaps: Tensor | None, reset: Tensor | None, in_place: bool
    ) -> tuple[Tensor, SignalState]:
        # 1. Project each sample. Padding repeats the one before it.
        z, (leads, latest) = self.in_proj(x), state
        if gaps is not None and not (on_host(gaps) and gaps.all()):
            z = hold(z, gaps != 0, reset, latest)
        values, direct, gate = z.split_with_sizes(self._sizes, 2)

        # 2. Integrate the straight lines between the samples.
        with full_precision(x):
            values, before = values.to(leads.dtype), latest.narrow(1, 0, self._sizes[0])
            if not is_symbolic(x.shape[1]) and x.shape[1] == 1:  # in the fewest operators
                if reset is not None:
                    leads = torch.where(reset[..., None], 0, leads)
                    before = torch.where(reset, 0, before)
                step = self.change, self.share
                if gaps is not None:
                    step = Leads.over(gaps.unsqueeze(2) * self.rates.T)
                leads = Leads.step(leads, values.mT - before.unsqueeze(2), *step)
                timeline = leads.unsqueeze(1)
            else:
                before = torch.cat([before[:, None], values], 1)[:, :-1]
                before = before if reset is None else torch.where(reset[..., None], 0, before)
                gaps = leads.new_ones(1, x.shape[1]) if gaps is None else gaps
                system = DiscreteSystem(Leads(self.rates, self.readout), 1.0, leads.dtype)
                timeline, after = system.scan(values - before, gaps, leads[..., None], reset)
                leads = after[..., 0]

        # 3. Find the patterns, add the direct path, gate, and project.
        liking = None
        if self.preferred is not None:
            liking = 1 / (1 + (self.places - self.preferred).square())
        found = best_response(timeline, self.filters, liking, differences=True)
        y = self.out_proj((found + direct) * functional.silu(gate))
        return y, SignalState(leads, z.select(1, -1).to(latest.dtype, copy=not in_place))

    def widen(self, reach: float | None = None, shortest: float | None = None) -> Self:
        """Add slower or faster units, in place. No weight belongs to one unit.

        To load the weights afterwards, build the new layer with that `reach` and `shortest`.
        """
        first, last = self._octaves[0], self._octaves[-1]
        fastest, slowest = self._octaves_for(shortest, reach, first, last)
        if fastest < first or slowest > last:
            if self._state("leads") is not None:
                raise ValueError("new units would have missed the stream so far; reset() first")
            self._set_range(min(first, fastest), max(last, slowest))
        return self

    @property
    def reach(self) -> float:
        """The slowest time constant."""
        return self.dt * 2.0 ** self._octaves[-1]

    @property
    def shortest(self) -> float:
        """The fastest time constant."""
        return self.dt * 2.0 ** self._octaves[0]

    def _octaves_for(
        self, shortest: float | None, reach: float | None, first: int, last: int
    ) -> tuple[int, int]:
        """Of the fastest and the slowest unit, or else `first` and `last`."""
        if shortest is not None:
            first = math.floor(math.log2(checks.positive("shortest", shortest) / self.dt) + 1e-9)
        if reach is not None:
            last = math.ceil(math.log2(checks.positive("reach", reach) / self.dt) - 1e-9)
        if max(abs(first), last) > _MOST_OCTAVES:
            raise ValueError(
                f"reach and shortest must be within {2**_MOST_OCTAVES:,} times dt={self.dt:g}; got "
                f"reach={reach} and shortest={shortest}. Build the layer with the typical gap as dt"
            )
        if shortest is not None and reach is not None and shortest > reach:
            raise ValueError(f"shortest must not exceed reach; got {shortest:g} and {reach:g}")
        return first, last

    def _set_range(self, first: int, last: int) -> None:
        self._octaves = range(first, max(last, first + _TAPS + 1) + 1)  # room for a pattern to move
        octaves = torch.tensor(self._octaves, dtype=torch.float64, device="cpu")
        rates = 2**-octaves
        self._register_constant("rates", rates[:, None])
        self._register_constant("readout", torch.ones_like(rates)[:, None, None])
        self._register_constant("change", torch.expm1(-rates))
        self._register_constant("share", Leads.shares(rates))
        self._register_constant("places", octaves[:-_TAPS, None])
        self._register_state(leads=(self._sizes[0], len(rates)), latest=(sum(self._sizes),))
        self._clear_state()

    @property
    def _named(self) -> Any:
        return SignalState

    def _piece(self, rows: int) -> int:
        return max(256, _CACHED // (rows * self.d_model) // 8 * 8)

    def extra_repr(self) -> str:
        times = f"tau_min={self.shortest:g}, reach={self.reach:g}, dt={self.dt:g}"
        return f"{self.d_model}, {times}, durations={self.durations}, stateful={self.stateful}"
