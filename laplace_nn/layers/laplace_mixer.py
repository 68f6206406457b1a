"""The episodic timeline made trainable: one layer that goes where attention or Mamba goes."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from laplace_nn.core import checks
from laplace_nn.core.gaps import gaps_in_steps
from laplace_nn.core.mixer import Mixer, State
from laplace_nn.core.module import full_precision
from laplace_nn.ops.chunks import hold, pieces
from laplace_nn.ops.inspection import is_symbolic, on_host
from laplace_nn.ops.mixer import compiled, fading, gap_code, scan, start, units
from laplace_nn.ops.mixer.chunked import Parts
from laplace_nn.ops.mixer.steps import Packing, convolve, padding_last

_CACHED = 2**18  # inputs of a row that a CPU takes at once, so that its temporaries stay in cache
_OCTAVES = 11  # by default
_MOST_OCTAVES = 20  # a slower float32 sum would stall


class _Prepared(NamedTuple):
    parts: Parts
    gaps: Tensor | None  # in which a reset lasts for ever
    direct: Tensor
    gate: Tensor
    recent: Tensor  # the next state of the convolution,
    written: Tensor  # and of the total that each head has written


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

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "events" not in state:  # pickled whole by an earlier release
            state = {**state, "events": False, "gap_proj": None}
        super().__setstate__(state)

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

    def forward(
        self,
        x: Tensor,
        dt: checks.Times | None = None,
        reset: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Map `[B,T,d_model]` to the same shape.

        Args:
            x: the input.
            dt: `[B,T]`, the time since the step before. 0 is padding, or with `events`, a tie.
                A boolean `dt` is the same as `mask`.
            reset: boolean `[B,T]`, true where a new sequence begins at that step.
            mask: boolean `[B,T]`, false for padding. There `x` and `dt` are not read, and the last
                output is repeated.
        """
        checks.tensor("x", x, "B,T,N", N=self.d_model)
        return self._forward(x, dt=dt, reset=reset, mask=mask)

    def scan(
        self,
        x: Tensor,
        state: State | None = None,
        dt: checks.Times | None = None,
        reset: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> tuple[Tensor, State]:
        """`forward` with explicit state, a tuple of tensors `[B,...]`: returns `(y, state)`.

        Gradients flow through the state, and the layer's own buffers are left alone.
        """
        x, gaps = self._accept(x, dt, mask)
        return self._scan(x, gaps, self._start(x, state), checks.reset(x, reset), in_place=False)

    @torch.no_grad()
    def step(
        self,
        x: Tensor,
        state: State,
        dt: Tensor | None = None,
        reset: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Take one step `[B,d_model]`, without gradients, and update `state` in place.

        No tensor of the state moves, as CUDA graphs need. It comes from `scan` or
        `initial_state`. `dt`, `reset` and `mask` are `[B]`.
        """
        checks.tensor("x", x, "B,N", N=self.d_model)
        if state is None:
            raise ValueError("step updates a state in place; get one from initial_state or scan")
        dt, reset, mask = (v[..., None] if isinstance(v, Tensor) else v for v in (dt, reset, mask))
        x, gaps = self._accept(x[:, None], dt, mask)
        y, after = self._scan(x, gaps, self._start(x, state), checks.reset(x, reset), in_place=True)
        for old, new in zip(state, after, strict=True):
            if old is not new:
                old.copy_(new)
        return y[:, 0]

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
        x, gaps, packing = padding_last(*self._accept(x, dt, mask))
        rows, steps, _ = x.shape
        size = 4 * rows * steps**2 * (len(self.rates) + self.heads) * self.rates.itemsize
        checks.fits("a map of attention", size, x.device, "pass fewer steps or rows")
        state = self.initial_state(rows)
        z, _ = self._project(
            x, self._read_gaps(x, gaps, state, None, packing)[0], state, None, packing
        )
        parts = self._prepare(z, state, gaps, None, packing).parts
        with full_precision(x):
            times = self.rates.new_ones(1, steps) if gaps is None else gaps
            kernel = fading.fade(fading.lags(times)[..., None] * self.rates)
            weights = torch.einsum("bthr,btur->bhtu", parts.weights, kernel)
            if content:
                weights = weights * torch.einsum("bthk,buhk->bhtu", parts.queries, parts.keys)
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
            state=(self.heads, self.key_size, len(rates), self._value_size),  # F(s) of k (x) v
            recent=(units.TAPS - 1, sum(self._sizes)),
            written=(self.heads,),
            recent_inputs=(units.TAPS - 1, self.d_model),
            **({"recent_gap": (1, 1)} if self.events else {}),
            output=(self.d_model,),
        )
        self._clear_state()

    def _accept(
        self, x: Tensor, dt: checks.Times | None, mask: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Check the input. Returns it, and its gaps in steps."""
        checks.tensor("x", x, "B,T,N", N=self.d_model)
        self.check_device(x)
        return gaps_in_steps(x, dt, self.dt, self._precision, mask, self.events)

    def _scan(
        self,
        x: Tensor,
        gaps: Tensor | None,
        state: State,
        reset: Tensor | None,
        in_place: bool,
    ) -> tuple[Tensor, State]:
        """For arguments that have been checked."""
        if not is_symbolic(x.numel()) and not x.numel():
            return x.clone(), state
        length = max(1024, _CACHED // self.d_model)
        if not on_host(x) or x.shape[1] <= 2 * length:
            return self._advance(x, state, gaps, reset, in_place)
        outputs = []
        for part, its_gaps, its_reset in pieces(length, x, gaps, reset):
            y, state = self._advance(part, state, its_gaps, its_reset, in_place)
            outputs.append(y)
        return torch.cat(outputs, 1), state

    def _advance(
        self, x: Tensor, state: State, gaps: Tensor | None, reset: Tensor | None, in_place: bool
    ) -> tuple[Tensor, State]:
        x, gaps, packing = padding_last(x, gaps)
        cuts = reset if packing is None or reset is None else packing.pack_resets(reset)
        told, last_gap = self._read_gaps(x, gaps, state, cuts, packing)
        z, inputs = self._project(x, told, state, cuts, packing)
        if gaps is None and reset is None and compiled.takes_step(z, state, self._kernel_sizes):
            weights = self.taps, self.offsets, self.log_width, self.surround, self.log_scale
            constants = *weights, self.recall_gain, self.kept, self.inverse
            y, after = compiled.step(z, state[:3], constants, self._kernel_sizes, in_place)
            y = self.out_proj(y) if told is None else self.out_proj(y) + told
            return y, (*after, inputs, *last_gap, y[:, 0].clone())

        # 1. What to write, what to ask, and where to look.
        parts, gaps, direct, gate, recent, written = self._prepare(z, state, gaps, cuts, packing)
        # 2. Write and recall.
        with full_precision(x):
            y, memory = scan.scan(parts, gaps, self.rates, self.kept, gate.dtype, in_place)
            y = _normalised(y, units.QUIET).flatten(2).to(gate.dtype)
        # 3. Add the direct path, gate, and project.
        y = direct.addcmul(y, self.recall_gain.to(y.dtype)) * functional.silu(gate)
        y = self.out_proj(_normalised(y, units.EPSILON))
        y = y if told is None else y + told
        if packing is not None:
            y = hold(packing.unpack(y), packing.real, reset, state[-1])
        return y, (memory, recent, written, inputs, *last_gap, y[:, -1].to(memory.dtype, copy=True))

    def _read_gaps(
        self,
        x: Tensor,
        gaps: Tensor | None,
        state: State,
        reset: Tensor | None,
        packing: Packing | None,
    ) -> tuple[Tensor | None, State]:
        """With `events`: how long ago the last two were, as a vector like those of `x`; and the
        next state of that."""
        if self.gap_proj is None:
            return None, ()
        with full_precision(x):
            last = (self.rates.new_ones(x.shape[:2]) if gaps is None else gaps)[..., None]
            both, recent = convolve(last, state[4], self.gap_taps, None, packing, reset)
            code = gap_code.read(torch.cat([last, both], 2), self.coarse, self.fine)
        return self.gap_proj(code.flatten(2).to(x.dtype)), (recent,)

    def _project(
        self,
        x: Tensor,
        told: Tensor | None,
        state: State,
        reset: Tensor | None,
        packing: Packing | None,
    ) -> tuple[Tensor, Tensor]:
        """The filtered and projected input, and the next state of its filter."""
        x = x if told is None else x + told
        seen, inputs = convolve(x, state[3], self.input_taps, None, packing, reset)
        return self.in_proj(seen.to(x.dtype).contiguous()), inputs

    def _prepare(
        self,
        z: Tensor,
        state: State,
        gaps: Tensor | None,
        reset: Tensor | None,
        packing: Packing | None,
    ) -> _Prepared:
        memory, recent, written, *_ = state
        z, gate = z.split([sum(self._sizes), self._sizes[2]], -1)
        seen, recent = convolve(z, recent, self.taps, self.offsets, packing, reset)
        queries, keys, direct, *others = seen.to(z.dtype).split(self._sizes, -1)
        with full_precision(z):
            queries, keys, values, write, centre, share = (
                part.to(memory.dtype).unflatten(-1, (self.heads, -1))
                for part in (queries, keys, direct, *others)
            )
            # The gate closes entirely, so that what was written can outlast any length.
            write = write.relu() if gaps is None else write.relu() * (gaps != 0)[..., None, None]
            if reset is not None:
                steps = torch.ones_like(reset, dtype=memory.dtype) if gaps is None else gaps
                gaps = torch.where(reset, fading.FOREVER, steps)
            total = scan.running_total(write[..., 0], written, None if reset is None else gaps)
            # A Gaussian over the octaves, less the centre's own square, which the softmax cancels.
            slopes = (-2.0 * self.log_width).exp()[:, None] * self.octaves
            pointer = (centre.sub(self.octaves, alpha=0.5) * slopes).softmax(-1)
            share = share.sigmoid()
            own, beside = (functional.hardshrink(pointer, 1e-12) @ self.inverse).chunk(2, -1)
            bump = own.addcmul(beside, self.surround[:, None], value=-1) * (1 - share)
            weights = torch.cat([bump, share / (1 + total[..., None])], -1)
            weights = weights * self.log_scale.to(weights.dtype).exp()[:, None]
        parts = Parts(queries, keys * write, values, weights, memory)
        return _Prepared(parts, gaps, direct, gate, recent, total[:, -1].clone())

    def extra_repr(self) -> str:
        sizes = f"{self.d_model}, heads={self.heads}, key_size={self.key_size}"
        times = f"tau_min={2 * self.dt:g}, reach={self.reach:g}, dt={self.dt:g}"
        return f"{sizes}, {times}, events={self.events}, stateful={self.stateful}"


def _normalised(x: Tensor, floor: float) -> Tensor:
    return functional.layer_norm(x, x.shape[-1:], eps=floor)
