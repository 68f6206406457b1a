"""The episodic timeline made trainable: one layer that goes where attention or Mamba goes."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from laplace_nn.core import checks
from laplace_nn.core.errors import named_errors
from laplace_nn.core.mixer import Mixer
from laplace_nn.core.module import full_precision
from laplace_nn.ops.chunks import hold
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.mixer import compiled, fading, gap_code, scan, start, units
from laplace_nn.ops.mixer.steps import convolve, padding_last
from laplace_nn.ops.pointer import Heads

_CACHED = 2**18  # inputs of a row that a CPU takes at once
_OCTAVES = 11  # by default
_MOST_OCTAVES = 20  # a slower float32 sum would stall


class MixerState(NamedTuple):
    """All that a `LaplaceMixer` keeps of the past."""

    memory: Tensor  # [B,heads,key_size,rates,values]: F(s) of key (x) value
    recent: Tensor  # the last three projected inputs, for the convolution after the projection
    written: Tensor  # [B,heads]: the sum of the write gate so far
    recent_inputs: Tensor  # the last three inputs, for the convolution before it
    output: Tensor  # the last one, which padding repeats


class EventState(NamedTuple):
    """A `MixerState` with `events`."""

    memory: Tensor
    recent: Tensor
    written: Tensor
    recent_inputs: Tensor
    recent_gap: Tensor
    output: Tensor


@named_errors
class LaplaceMixer(Mixer):
    """Mixes `[B,T,d_model]` over time, causally, in linear time and with a state of fixed size.

    Each head finds earlier steps by content, as attention does, and by age:

    `recall[t] = sum_(u <= t) write[u] * pointer[t](age of u) * <q[t], k[u]> * v[u]`

    A step counts as one event, whatever its gap. The pointer is a bump on a logarithmic axis of
    age, with a centre that is read from the input and a learned width and negative surround. To it
    is added a share of the mean of all that was written, which never fades. Short convolutions
    before and after the projection show all of these the last seven steps. The recall is
    normalised, added to a direct path, gated, normalised again and projected. Put a norm before
    the layer and a residual connection around it, as for attention.

    Args:
        d_model: the size of the last axis.
        reach: the longest lag that a pointer can single out, in the unit of `dt`. It is rounded up
            to `dt` times a power of two, and by default is 2,048 steps.
        heads: by default 4, or one for each 128 features if that is more.
        key_size: the size of a head's queries and keys.
        dt: the time between samples, or a typical gap.
        events: the steps are events at irregular times. The layer then reads each gap by itself,
            and its sum with the one before, from 2^-16 to 2^16 times `dt`. A gap of 0 is a tie, and
            only `mask` marks padding.
        bias: whether the input's projection has one.
        stateful: continue from one call to the next.

    Examples:
        >>> mixer = LaplaceMixer(128)
        >>> y, state = mixer.scan(torch.randn(2, 300, 128))
        >>> mixer.step(torch.randn(2, 128), state).shape
        torch.Size([2, 128])
    """

    rates: Tensor  # [R], for each step
    kept: Tensor  # [1,1,R]: what one step leaves of the state
    inverse: Tensor  # [L,2L]: each unit as weights on the rates that fade, and its two neighbours
    octaves: Tensor  # [L]: 0, 1, 2, ...
    coarse: Tensor  # with `events`: the rates at which a gap is read
    fine: Tensor
    gap_taps: Tensor  # which add two gaps up
    _recorded = ("dt", "reach", "heads", "key_size")

    def __init__(
        self,
        d_model: int,
        reach: float | None = None,
        *,
        heads: int | None = None,
        key_size: int = 16,
        dt: float = 1.0,
        events: bool = False,
        bias: bool = True,
        stateful: bool = False,
    ) -> None:
        super().__init__()
        self.d_model, self.dt = checks.count("d_model", d_model), checks.positive("dt", dt)
        self.heads = max(4, d_model // 128) if heads is None else checks.count("heads", heads)
        self.key_size, self.stateful = checks.count("key_size", key_size), stateful
        self._value_size = compiled.TILE * math.ceil(d_model / self.heads / compiled.TILE)
        keys, values = self.heads * self.key_size, self.heads * self._value_size
        # What is convolved: queries, keys, values, and each head's write gate, centre and share.
        self._sizes = [keys, keys, values, *[self.heads] * 3]
        features = sum(self._sizes)
        self.input_taps = nn.Parameter(torch.empty(units.TAPS, d_model))
        self.in_proj = nn.Linear(d_model, features + values, bias)  # and the output gate
        self.taps = nn.Parameter(torch.empty(units.TAPS, features))
        self.offsets = nn.Parameter(torch.empty(features))
        self.log_width = nn.Parameter(torch.empty(self.heads))
        self.surround = nn.Parameter(torch.empty(self.heads))
        self.log_scale = nn.Parameter(torch.empty(self.heads))
        self.recall_gain = nn.Parameter(torch.empty(values))
        self.out_proj = nn.Linear(values, d_model, bias=False)
        self.events = bool(events)
        self.gap_proj = nn.Linear(2 * gap_code.SIZE, d_model, bias=False) if events else None
        if events:
            for name, rates in zip(("coarse", "fine"), gap_code.design(), strict=True):
                self._register_constant(name, rates)
            self._register_constant(
                "gap_taps", torch.ones(2, 1, device="cpu").double() / units.TAP_GAIN
            )
        self._set_reach(_OCTAVES if reach is None else self._octaves_for(reach))
        self.reset_parameters()

    def _mix(
        self,
        x: Tensor,
        state: Any,
        gaps: Tensor | None,
        reset: Tensor | None,
        in_place: bool,
        show: Callable[[Heads], None] | None = None,
    ) -> tuple[Tensor, Any]:
        """All that `forward`, `scan` and `step` compute. `show` is handed the heads' inputs."""
        # 1. Move padding to the end of each row, so that the convolutions skip it.
        x, gaps, packing = padding_last(x, gaps)
        cuts = reset if packing is None or reset is None else packing.pack_resets(reset)

        # 2. With `events`, add how long ago the last two were.
        timing, last_gap = None, []
        if self.gap_proj is not None:
            with full_precision(x):
                gap = (self.rates.new_ones(x.shape[:2]) if gaps is None else gaps)[..., None]
                both, latest = convolve(gap, state.recent_gap, self.gap_taps, None, packing, cuts)
                code = gap_code.read(torch.cat([gap, both], 2), self.coarse, self.fine)
            timing, last_gap = self.gap_proj(code.flatten(2).to(x.dtype)), [latest]
            x = x + timing

        # 3. Convolve, and project. For one streamed step on a CPU, one compiled call does 4 to 7.
        seen, inputs = convolve(x, state.recent_inputs, self.input_taps, None, packing, cuts)
        z = self.in_proj(seen.to(x.dtype).contiguous())
        steady = gaps is None and reset is None and show is None
        if steady and compiled.takes_step(z, state, self._kernel_sizes):
            weights = self.taps, self.offsets, self.log_width, self.surround, self.log_scale
            constants = *weights, self.recall_gain, self.kept, self.inverse
            y, after = compiled.step(z, state[:3], constants, self._kernel_sizes, in_place)
            y = self.out_proj(y) if timing is None else self.out_proj(y) + timing
            return y, type(state)(*after, inputs, *last_gap, y[:, 0].clone())

        # 4. Convolve again, and split into what each head asks and writes.
        z, gate = z.split([sum(self._sizes), self._sizes[2]], -1)
        seen, recent = convolve(z, state.recent, self.taps, self.offsets, packing, cuts)
        parts, precision = seen.to(z.dtype).split(self._sizes, -1), state.memory.dtype
        with full_precision(x):
            queries, keys, values, write, centre, share = (
                part.to(precision).unflatten(-1, (self.heads, -1)) for part in parts
            )
            # The gate closes entirely, so that what was written can outlast any length.
            write = write.relu() if gaps is None else write.relu() * (gaps != 0)[..., None, None]
            if cuts is not None:  # a reset is a gap that nothing outlasts
                steps = torch.ones_like(cuts, dtype=precision) if gaps is None else gaps
                gaps = torch.where(cuts, fading.FOREVER, steps)
            total = scan.running_total(write[..., 0], state.written, None if cuts is None else gaps)

            # 5. Where each head looks: a bump on the timeline, and a share of the mean of all.
            bump = units.bump(centre, self.log_width, self.surround, self.octaves, self.inverse)
            share = share.sigmoid()
            pointers = torch.cat([bump * (1 - share), share / (1 + total[..., None])], -1)
            pointers = pointers * self.log_scale.to(precision).exp()[:, None]

            # 6. Write, and recall.
            heads = Heads(queries, keys * write, values, pointers)
            if show is not None:
                show(heads)
            y, memory = scan.scan(
                heads, state.memory, gaps, self.rates, self.kept, z.dtype, in_place
            )
            y = _normalised(y, units.QUIET).flatten(2).to(z.dtype)

        # 7. Add the present values, and gate.
        y = parts[2].addcmul(y, self.recall_gain.to(y.dtype)) * functional.silu(gate)
        y = _normalised(y, units.EPSILON)

        # 8. Project, and put the padding back.
        y = self.out_proj(y) if timing is None else self.out_proj(y) + timing
        if packing is not None:
            y = hold(packing.unpack(y), packing.real, reset, state.output)
        output = y[:, -1].to(precision, copy=True)
        return y, type(state)(memory, recent, total[:, -1].clone(), inputs, *last_gap, output)

    def reset_parameters(self) -> None:
        """Start the last head on what followed what, and the others on the recent past."""
        start.wire(self, self._sizes)
        if self.gap_proj is not None:
            nn.init.normal_(self.gap_proj.weight, std=gap_code.WEIGHT_STD)

    def apply(self, fn: Callable[[nn.Module], None]) -> Self:
        """As for any module. It warns if `fn` undoes the start by drawing the projections anew."""
        weights = self.in_proj.weight, self.taps
        if not on_host(*weights):
            return super().apply(fn)
        before = [weight.detach().clone() for weight in weights]
        super().apply(fn)
        now = self.in_proj.weight, self.taps
        if on_host(*now) and [*map(torch.equal, before, now)] == [False, True]:
            warnings.warn(
                "apply() has replaced the projections of a LaplaceMixer, whose own start makes "
                "recall by content quick to learn; call its reset_parameters() afterwards",
                stacklevel=1,
            )
        return self

    def attention(
        self,
        x: Tensor,
        dt: checks.Times | None = None,
        content: bool = True,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Where each head looks: the weight of step u in the recall at step t, `[B,heads,t,u]`.

        It starts from nothing, and needs memory that is quadratic in T. With `content=False` it
        leaves out the queries, the keys and the write gate, and shows only the pointers.
        """
        checks.tensor("x", x, "B,T,N", N=self.d_model)
        x, gaps, packing = padding_last(*self._gaps(x, dt, mask))
        rows, steps, _ = x.shape
        size = 4 * rows * steps**2 * (len(self.rates) + self.heads) * self.rates.itemsize
        checks.fits("a map of attention", size, x.device, "pass fewer steps or rows")
        if not x.numel():
            return self.rates.new_zeros(rows, self.heads, steps, steps)
        shown: list[Heads] = []
        self._mix(x, self._start(x, None), gaps, None, False, shown.append)
        queries, keys, _, pointers = shown[0]
        with full_precision(x):
            times = self.rates.new_ones(1, steps) if gaps is None else gaps
            kernel = fading.fade(fading.lags(times)[..., None] * self.rates)
            weights = torch.einsum("bthr,btur->bhtu", pointers, kernel)
            if content:
                weights = weights * torch.einsum("bthk,buhk->bhtu", queries, keys)
        if packing is not None:
            for _ in range(2):  # along t, and along u
                moved = packing.unpack(weights.transpose(1, 2).flatten(2)) * packing.real[..., None]
                weights = moved.unflatten(2, (self.heads, steps)).permute(0, 2, 3, 1)
        return weights

    def widen(self, reach: float) -> Self:
        """Add slower units, in place, until they reach `reach`. No weight belongs to one unit.

        To load the weights afterwards, build the new layer with that `reach`.
        """
        octaves = self._octaves_for(reach)
        if octaves > len(self.octaves):
            if self._state("state") is not None:
                raise ValueError("new units would have missed the stream so far; reset() first")
            self._set_reach(octaves)
        return self

    @property
    def reach(self) -> float:
        """The longest lag that a pointer can single out."""
        return self.dt * 2.0 ** len(self.octaves)

    def _octaves_for(self, reach: float) -> int:
        steps = checks.positive("reach", reach) / self.dt
        if steps > 2**_MOST_OCTAVES:
            raise ValueError(
                f"reach must be at most {2**_MOST_OCTAVES:,} steps of dt={self.dt:g}, not "
                f"{steps:,.0f}; recall by content alone needs no reach"
            )
        return max(2, math.ceil(math.log2(steps) - 1e-9))

    def _set_reach(self, octaves: int) -> None:
        rates, inverse = units.design(octaves)
        self._register_constant("rates", rates)
        self._register_constant("kept", rates.neg().exp()[None, None])
        self._register_constant("inverse", torch.cat([inverse, units.neighbours(inverse)], 1))
        self._register_constant("octaves", torch.arange(octaves, device="cpu").double())
        self._kernel_sizes = compiled.Sizes(self.heads, self.key_size, self._value_size, len(rates))
        self._register_state(
            state=(self.heads, self.key_size, len(rates), self._value_size),
            recent=(units.TAPS - 1, sum(self._sizes)),
            written=(self.heads,),
            recent_inputs=(units.TAPS - 1, self.d_model),
            **({"recent_gap": (1, 1)} if self.events else {}),
            output=(self.d_model,),
        )
        self._clear_state()

    @property
    def _named(self) -> Any:
        return EventState if self.events else MixerState

    @property
    def _ties(self) -> bool:
        return self.events

    def _piece(self, rows: int) -> int:
        return max(1024, _CACHED // self.d_model)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "events" not in state:  # pickled whole by an earlier release
            state = {**state, "events": False, "gap_proj": None}
        super().__setstate__(state)

    def extra_repr(self) -> str:
        sizes = f"{self.d_model}, heads={self.heads}, key_size={self.key_size}"
        times = f"tau_min={2 * self.dt:g}, reach={self.reach:g}, dt={self.dt:g}"
        return f"{sizes}, {times}, events={self.events}, stateful={self.stateful}"


def _normalised(x: Tensor, floor: float) -> Tensor:
    return functional.layer_norm(x, x.shape[-1:], eps=floor)
