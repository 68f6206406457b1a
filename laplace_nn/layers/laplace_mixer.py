"""The episodic timeline made trainable: one layer that goes where attention or Mamba goes."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from laplace_nn.core import checks
from laplace_nn.core.gaps import gaps_in_steps
from laplace_nn.core.mixer import Mixer, State
from laplace_nn.core.module import full_precision
from laplace_nn.ops.chunks import hold, pieces
from laplace_nn.ops.inspection import is_symbolic, on_host
from laplace_nn.ops.mixer import compiled, fading, scan, units
from laplace_nn.ops.mixer.chunked import Parts
from laplace_nn.ops.mixer.steps import Packing, convolve, padding_last

_CACHED = 2**18  # inputs of a row that a CPU takes at once, so that its temporaries stay in cache
_GAIN = 0.5  # of the first weights; the norms undo it, so smaller ones just learn faster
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
    _recorded = ("dt", "reach", "heads", "key_size")

    def __init__(
        self,
        d_model: int,
        reach: float | None = None,
        *,
        heads: int | None = None,
        key_size: int = 16,
        dt: float = 1.0,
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
        self.in_proj = nn.Linear(d_model, features + values)  # and the output gate
        self.taps = nn.Parameter(torch.empty(units.TAPS, features))
        self.offsets = nn.Parameter(torch.empty(features))
        self.log_width = nn.Parameter(torch.empty(self.heads))
        self.surround = nn.Parameter(torch.empty(self.heads))
        self.log_scale = nn.Parameter(torch.empty(self.heads))
        self.recall_gain = nn.Parameter(torch.empty(values))
        self.out_proj = nn.Linear(values, d_model, bias=False)
        self._set_reach(_OCTAVES if reach is None else self._octaves_for(reach))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start the last head on what followed what, and the others as averages of the recent past.

        Half of the input's features start mixed over time, and the last head reads only the rest.
        Its query is the present step and its key the one before, through the same projection. Its
        recall is normalised however faint, its gates are ajar, and its output is the way back from
        its values. From unrelated weights, recall by content is found only after a long plateau;
        in every head, that start would be noise to a model that needs none.
        """
        last_keys, last_values = slice(-self.key_size, None), slice(-self._value_size, None)
        mixed = self.d_model // 2
        nn.init.normal_(self.input_taps, std=0.6)[:, mixed:] = 0
        self.input_taps[-1] = 1
        weight = nn.init.normal_(self.in_proj.weight, std=_GAIN / math.sqrt(self.d_model))
        queries, keys, values, *_ = weight[: sum(self._sizes)].split(self._sizes)
        for part, last in ((queries, last_keys), (values, last_values)):
            _orthogonal(part)[last] = 0
            _orthogonal(part[last, mixed:])
        keys.copy_(queries)
        weight[last_values] *= 0.2  # of the output gate
        nn.init.zeros_(self.in_proj.bias)[last_values] = 0.3

        taps = nn.init.uniform_(self.taps, -0.5, 0.5).split(self._sizes, 1)
        query_taps, key_taps = (part[:, last_keys] for part in taps[:2])
        for part, tap in ((query_taps, -1), (key_taps, -2), (taps[4], -1), (taps[5], -1)):
            part.mul_(0.1)[tap] += 1
        taps[2][:, last_values].mul_(0.25)[-1] += 1
        taps[3][:, -1] *= 0.5
        nn.init.normal_(self.out_proj.weight, std=0.11 / math.sqrt(len(values)))
        self.out_proj.weight[:, last_values] = 0.5 * (values.T * taps[2][-1])[:, last_values]
        for part in (self.input_taps, self.taps):
            part.div_(units.TAP_GAIN)

        *matching, direct, write, centre, share = self.offsets.split(self._sizes)
        for part in matching:
            part.fill_(0.3)[last_keys] = 0
        direct.uniform_(-0.5, 0.5)[last_values] = 0
        write.fill_(1)[-1] = 0.5
        centre.copy_(4 * torch.linspace(1, 0, self.heads).flip(0) ** 1.5)
        share.fill_(-2)[-1] = 2
        nn.init.zeros_(self.log_width)
        nn.init.zeros_(self.surround)
        nn.init.zeros_(self.log_scale)[-1] = 5
        nn.init.constant_(self.recall_gain, 0.5)[last_values] = 0.15

    def forward(
        self, x: Tensor, dt: checks.Times | None = None, reset: Tensor | None = None
    ) -> Tensor:
        """Map `[B,T,d_model]` to the same shape.

        Args:
            x: the input.
            dt: `[B,T]`, the time since the sample before, where 0 is padding. A boolean mask is
                true for a step of the layer's own `dt`. Padding repeats the last output.
            reset: boolean `[B,T]`, true where a new sequence begins at that step.
        """
        checks.tensor("x", x, "B,T,N", N=self.d_model)
        return self._forward(x, dt=dt, reset=reset)

    def scan(
        self,
        x: Tensor,
        state: State | None = None,
        dt: checks.Times | None = None,
        reset: Tensor | None = None,
    ) -> tuple[Tensor, State]:
        """`forward` with explicit state, a tuple of tensors `[B,...]`: returns `(y, state)`.

        Gradients flow through the state, and the layer's own buffers are left alone.
        """
        return self._scan(x, state, dt, reset, in_place=False)

    @torch.no_grad()
    def step(
        self, x: Tensor, state: State, dt: Tensor | None = None, reset: Tensor | None = None
    ) -> Tensor:
        """Take one step `[B,d_model]`, without gradients, and update `state` in place.

        No tensor of the state moves, as CUDA graphs need. It comes from `scan` or
        `initial_state`. `dt` and `reset` are `[B]`.
        """
        checks.tensor("x", x, "B,N", N=self.d_model)
        if state is None:
            raise ValueError("step updates a state in place; get one from initial_state or scan")
        dt, reset = (v[..., None] if isinstance(v, Tensor) else v for v in (dt, reset))
        y, after = self._scan(x[:, None], state, dt, reset, in_place=True)
        for old, new in zip(state, after, strict=True):
            if old is not new:
                old.copy_(new)
        return y[:, 0]

    def attention(self, x: Tensor, dt: checks.Times | None = None, content: bool = True) -> Tensor:
        """Where each head looks: the weight of step u in the recall at step t, `[B,heads,t,u]`.

        It starts from nothing, and needs memory that is quadratic in T. With `content=False` it
        leaves out the queries, the keys and the write gate, and shows only the pointers.
        """
        x, gaps, packing = padding_last(*self._accept(x, dt))
        rows, steps, _ = x.shape
        size = 4 * rows * steps**2 * (len(self.rates) + self.heads) * self.rates.itemsize
        checks.fits("a map of attention", size, x.device, "pass fewer steps or rows")
        state = self.initial_state(rows)
        z, _ = self._project(x, state, None, packing)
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
            output=(self.d_model,),
        )
        self._clear_state()

    def _accept(self, x: Tensor, dt: checks.Times | None) -> tuple[Tensor, Tensor | None]:
        """Check the input. Returns it, and its gaps in steps."""
        checks.tensor("x", x, "B,T,N", N=self.d_model)
        self.check_device(x)
        return gaps_in_steps(x, dt, self.dt, self._precision)

    def _scan(
        self,
        x: Tensor,
        state: State | None,
        dt: checks.Times | None,
        reset: Tensor | None,
        in_place: bool,
    ) -> tuple[Tensor, State]:
        x, gaps = self._accept(x, dt)
        state, reset = self._start(x, state), checks.reset(x, reset)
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
        z, inputs = self._project(x, state, cuts, packing)
        if gaps is None and reset is None and compiled.takes_step(z, state, self._kernel_sizes):
            weights = self.taps, self.offsets, self.log_width, self.surround, self.log_scale
            constants = *weights, self.recall_gain, self.kept, self.inverse
            y, after = compiled.step(z, state[:3], constants, self._kernel_sizes, in_place)
            y = self.out_proj(y)
            return y, (*after, inputs, y[:, 0].clone())

        # 1. What to write, what to ask, and where to look.
        parts, gaps, direct, gate, recent, written = self._prepare(z, state, gaps, cuts, packing)
        # 2. Write and recall.
        with full_precision(x):
            y, memory = scan.scan(parts, gaps, self.rates, self.kept, gate.dtype, in_place)
            y = _normalised(y, units.QUIET).flatten(2).to(gate.dtype)
        # 3. Add the direct path, gate, and project.
        y = direct.addcmul(y, self.recall_gain.to(y.dtype)) * functional.silu(gate)
        y = self.out_proj(_normalised(y, units.EPSILON))
        if packing is not None:
            y = hold(packing.unpack(y), packing.real, reset, state[-1])
        return y, (memory, recent, written, inputs, y[:, -1].to(memory.dtype, copy=True))

    def _project(
        self, x: Tensor, state: State, reset: Tensor | None, packing: Packing | None
    ) -> tuple[Tensor, Tensor]:
        """The filtered and projected input, and the next state of its filter."""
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
        return f"{sizes}, {times}, stateful={self.stateful}"


def _normalised(x: Tensor, floor: float) -> Tensor:
    return functional.layer_norm(x, x.shape[-1:], eps=floor)


def _orthogonal(weight: Tensor) -> Tensor:
    """Fill `weight` through float32, since QR refuses half precision."""
    return weight.copy_(nn.init.orthogonal_(torch.empty_like(weight, dtype=torch.float32), _GAIN))
