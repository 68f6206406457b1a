"""An episodic timeline that learns what to store, and where to look."""

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from laplace_nn.core import checks
from laplace_nn.core.errors import named_errors
from laplace_nn.core.filter_bank import SLOW_STEPS, FilterBank
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.recurrent import checked_steps
from laplace_nn.core.timescales import Timescales, design
from laplace_nn.layers.working_memory import WorkingMemory
from laplace_nn.ops.basis import reduced_basis
from laplace_nn.ops.chunks import hold, since_reset
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.masked import lag_table
from laplace_nn.ops.pointer import CHUNK, Heads
from laplace_nn.ops.reduced import Reduced
from laplace_nn.ops.system import round_like
from laplace_nn.ops.timeline_pointer import pointed, pointer_step, timeline_scan

_FAINT = 1e-12  # a pointer's tails end here, before they make denormal numbers
_TOLERANCE = 1e-6  # of the reduced basis: about float32's own rounding
_MOST_REDUCED = 1024  # state variables; the time to find a basis grows with their cube


@lru_cache(maxsize=16)
def _constants(scales: Timescales, dt: float) -> dict[str, Tensor]:
    """The episodic units' `lag_table`, and where it saves work, a basis and the table in it."""
    taus, system, dtype, width = design(scales)
    variables = system.weights.shape[0] * system.weights.shape[2]
    with torch.device("cpu"), torch.inference_mode(False):
        constants = {"exact_lags": lag_table(system, dt, CHUNK)}
        if dtype == torch.float32 and variables <= _MOST_REDUCED:
            with suppress(ValueError):  # there may be no such basis
                basis = reduced_basis(system, taus, width, _TOLERANCE)
                if basis.shape[1] < variables:
                    reduced = lag_table(Reduced.of(system, basis), dt, CHUNK)
                    constants |= {"basis": basis, "reduced_lags": reduced}
    return constants


class _Call(NamedTuple):
    """A call's checked arguments, and what the submodules make of its input."""

    queries: Tensor  # [B,T,H*D], as are the next two
    keys: Tensor
    values: Tensor
    centres: Tensor  # [B,T,H]
    gaps: Tensor | None
    reset: Tensor | None


@named_errors
class EpisodicBlock(LaplaceModule):
    """At every step, recall what went with a query around a chosen time ago (Eq. 13).

    `y[t] = out(sum_(u <= t) dt[u] * sum_j p[t,j] * W_j(age of u) * <q[t], c[u]> * v[u])`

    Maps `[B,T,in_features]` to `[B,T,out_features]`, causally and in time linear in T. Each head
    projects the input to a query `q`, a key and a value `v`. The context `c` is a learned average
    over the key's working memory plus a learned multiple of the key itself, so a value is bound to
    what came before it or with it. The pointer `p` is a Gaussian over the logarithm of the episodic
    taus, with a learned width and a centre that is projected from the input.

    Args:
        in_features, out_features: the sizes of the last axis.
        working: the units that span one episode.
        episodic: the units `W_j` that the pointer moves along. With `g=1` all ages weigh the same.
        dt: the time between samples.
        stateful: continue from one call to the next.
        heads, head_size: how many pointers a step has, and the size of a head's keys and values.
            The synapses hold `heads * head_size**2` features of episodic state.
        transient: fix that multiple so that a steady key has a context of 0. An item is then
            written as it arrives, and weighs the same however long it lasts.
        learnable: train the working taus.

    Examples:
        >>> block = EpisodicBlock(8, 8, Timescales(2, 8, 3), Timescales(4, 500, 12, g=1))
        >>> y, (state, synapses) = block.scan(torch.randn(2, 300, 8))
        >>> y.shape, synapses.shape
        (torch.Size([2, 300, 8]), torch.Size([2, 1024, 12, 9]))
    """

    state: Tensor  # the working memory of the keys
    synapses: Tensor
    answer: Tensor  # the latest, which padding holds
    positions: Tensor  # of the episodic units, in log time about their middle
    exact_lags: Tensor
    reduced_lags: Tensor
    basis: Tensor
    fixed_areas: Tensor  # of the working kernels, unless their taus are learned

    def __init__(
        self,
        in_features: int,
        out_features: int,
        working: Timescales,
        episodic: Timescales,
        dt: float = 1.0,
        stateful: bool = False,
        *,
        heads: int = 4,
        head_size: int = 16,
        transient: bool = False,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.in_features = checks.count("in_features", in_features)
        self.out_features = checks.count("out_features", out_features)
        self.heads = checks.count("heads", heads)
        self.head_size = checks.count("head_size", head_size)
        self.memory = WorkingMemory(working, dt, learnable=learnable)
        self.episodic_units = FilterBank(episodic, dt)
        self.dt, self.stateful = self.memory.dt, stateful
        width = heads * head_size
        self.query, self.key, self.value = (nn.Linear(in_features, width, False) for _ in range(3))
        self.centre = nn.Linear(in_features, heads)
        self.output = nn.Linear(width, out_features, bias=False)
        self.log_width = nn.Parameter(torch.empty(heads))
        self.lags = nn.Parameter(torch.empty(heads, working.n_taus))
        self.present = None if transient else nn.Parameter(torch.empty(heads))
        self.reset_parameters()
        constants = _constants(episodic, self.dt)
        self._reducible = "basis" in constants
        for name, value in constants.items():
            self._register_constant(name, value, exact=name == "basis")
        self._register_constant("fixed_areas", design(working).taus ** working.g)
        log_taus = design(episodic).taus.log()
        self._register_constant("positions", log_taus - log_taus.mean())
        self._spare = -(-width // math.prod(self.memory.units.state_shape))
        self._register_state(
            state=(width, *self.memory.units.state_shape),
            synapses=(width * head_size, *self.episodic_units.state_shape),
            answer=(width,),
        )

    def reset_parameters(self) -> None:
        """Start as a memory that is addressed by content, with broad pointers.

        Queries begin as keys, and the output as the way back from the values. From unrelated
        projections, learning starts with a long plateau.
        """
        with torch.no_grad():
            for weight in (self.key.weight, self.value.weight):  # half precision has no QR
                dtype = torch.promote_types(weight.dtype, torch.float32)
                weight.copy_(nn.init.orthogonal_(torch.empty_like(weight, dtype=dtype)))
            self.query.weight.copy_(self.key.weight)
            shared = min(self.in_features, self.out_features)
            self.output.weight[:shared] = self.value.weight.T[:shared]
        nn.init.zeros_(self.log_width)
        nn.init.zeros_(self.lags)
        if self.present is not None:
            nn.init.zeros_(self.present)

    def forward(
        self, x: Tensor, dt: checks.Times | None = None, reset: Tensor | None = None
    ) -> Tensor:
        """Run `x` `[B,T,N]`, with `dt` and `reset` as for `WorkingMemory`."""
        self._check(x)
        held = self._resume(x) if self.stateful else None
        call = self._project(x, dt, reset)
        if not self.stateful:
            timeline = self.memory(self.episodic_units.promote(call.keys), call.gaps, call.reset)
            y = self._answers(call, timeline, None, None)[0]
        else:
            y, *after = self._scan(call, *(held or (None, None, None)))
            self._commit(after)
        return self.output(y.to(x.dtype))

    def scan(
        self,
        x: Tensor,
        state: tuple[Tensor, Tensor] | None = None,
        dt: checks.Times | None = None,
        reset: Tensor | None = None,
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """`forward` with explicit state of a fixed size: the recent past and the synapses.

        Gradients flow through the state, and the layer's own buffers are left alone.

        The recent past is the keys' working memory, followed by a few features that hold the latest
        answer. One that is given without those comes back without them, and padding at the start
        of a call then gives 0.
        """
        self._check(x)
        if state is not None and (isinstance(state, Tensor) or len(state) != 2):
            raise ValueError("state must be the pair that scan returned")
        call, (recent, synapses) = self._project(x, dt, reset), state or (None, None)
        # The state is a pair, so the latest answer rides in spare features of the recent past.
        width, answer = self.heads * self.head_size, None
        bare = isinstance(recent, Tensor) and recent.shape[1:2] == (width,)
        if isinstance(recent, Tensor) and recent.shape[1:2] == (width + self._spare,):
            recent, answer = recent[:, :width], recent[:, width:].flatten(1)[:, -width:]
        y, recent, synapses, answer = self._scan(call, recent, synapses, answer)
        if not bare:
            spare = (self._spare, *recent.shape[2:])
            answer = functional.pad(answer, (math.prod(spare) - width, 0)).unflatten(1, spare)
            recent = torch.cat([recent, answer], 1)
        return self.output(y.to(x.dtype)), (recent, synapses)

    def _project(self, x: Tensor, dt: checks.Times | None, reset: Tensor | None) -> _Call:
        self._check_memory(x)
        x, gaps, reset = checked_steps(self.episodic_units, x, dt, reset)
        return _Call(self.query(x), self.key(x), self.value(x), self.centre(x), gaps, reset)

    def _scan(
        self, call: _Call, recent: Tensor | None, synapses: Tensor | None, answer: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The answers `[B,T,H*D]` and the next state, from a state that is checked, or zeros."""
        keys, (batch, steps, width) = self.episodic_units.promote(call.keys), call.keys.shape
        features = keys.new_empty(batch, 0, width * self.head_size)
        synapses = self.episodic_units.start(features, synapses)
        answer = keys.new_zeros(batch, width) if answer is None else answer
        timeline, recent = self.memory.scan(keys, recent, call.gaps, call.reset)
        y, synapses = self._answers(call, timeline, synapses, answer)
        return y, recent, synapses, (y[:, -1] if steps else answer).to(recent, copy=True)

    def last(
        self, x: Tensor, dt: checks.Times | None = None, reset: Tensor | None = None
    ) -> Tensor:
        """Only the last step of `scan(x)`: `[B,out_features]`.

        It builds no synapses, and so takes a small part of the time and memory.
        """
        self._check(x)
        if not x.shape[1]:
            return x.new_zeros(x.shape[0], self.out_features)
        x, gaps, reset = checked_steps(self.episodic_units, x, dt, reset)
        durations = self.episodic_units.discrete.durations(x[:1], gaps)
        if reset is not None:  # all before the last sequence is as good as padding
            own = since_reset(reset)
            x, durations = torch.where(own[..., None], x, 0), durations * own
        final = ((durations > 0) * torch.arange(x.shape[1], device=x.device)).amax(1)
        latest = x.gather(1, final[:, None, None].expand(x.shape[0], 1, x.shape[2]))
        query = self._per_head(self.query(latest)) / math.sqrt(self.head_size)
        pointer = self.pointers(latest)
        with full_precision(x):
            weights = pointed(self.episodic_units.system, pointer[:, 0], durations)
        return self._recall(x, gaps, query[:, 0], weights)

    def _recall(self, x: Tensor, gaps: Tensor | None, query: Tensor, weights: Tensor) -> Tensor:
        """Answer one `query` `[B,H,D]` from the steps of `x`, which count by `weights` `[B,T,H]`.

        The working memory is linear, so it runs on each key's product with the query.
        """
        keys, values = self._per_head(self.key(x)), self._per_head(self.value(x))
        with full_precision(x):
            products = torch.einsum("bthd,bhd->bth", keys, query)
            matches = self._contexts(products[..., None], self.memory(products, gaps))[..., 0]
            y = torch.einsum("bth,bthd->bhd", weights * matches, values)
        return self.output(y.flatten(1).to(x.dtype))

    def pointers(self, x: Tensor) -> Tensor:
        """Where the inputs `[...,N]` make each head look: `[...,heads,Le]`, with sums of 1."""
        return self._pointers(self.centre(x))

    def _pointers(self, centres: Tensor) -> Tensor:
        centres = self.episodic_units.promote(centres)
        distance = self.positions.to(centres) - centres[..., None]
        logits = -0.5 * (distance / self.log_width.to(centres).exp()[:, None]).square()
        return functional.hardshrink(logits.softmax(-1), _FAINT)

    def _contexts(self, keys: Tensor, timeline: Tensor) -> Tensor:
        """Mix `keys` `[B,T,H,D]` with their working memory `timeline` `[B,T,H*D,L]`."""
        mix, units, areas = self.lags.to(keys).softmax(-1), self.memory.units, self.fixed_areas
        if self.present is not None:
            present = self.present.to(keys)
        else:  # so much of the key that a steady one cancels
            if units.stretch is not None or keys.dtype != areas.dtype:
                areas = (units.taus**units.scales.g).to(keys)
            present = -(mix * areas).sum(1)
        tiled = mix.repeat_interleave(keys.shape[3], 0)  # a product over whole rows is faster
        return torch.addcmul((timeline * tiled).sum(-1).view_as(keys), keys, present[:, None])

    def _answers(
        self, call: _Call, timeline: Tensor, synapses: Any, answer: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Eq. 13 at every step `[B,T,H*D]`, and the final synapses.

        `timeline` is the keys' working memory, and `answer` what padding at the start holds.
        """
        queries, keys, values = map(self._per_head, call[:3])
        if not values.numel():
            return values.flatten(2), synapses
        contexts, pointers = self._contexts(keys, timeline), self._pointers(call.centres)
        heads = Heads(queries / math.sqrt(self.head_size), contexts, values, pointers)
        discrete = self.episodic_units.discrete
        gaps = discrete.simplest(call.gaps)
        with full_precision(values):
            if synapses is not None and gaps is None and values.shape[1] == 1:
                y, synapses = pointer_step(discrete, heads, call.reset, synapses)
            else:
                y, synapses = self._pointer_scan(heads, gaps, call.reset, synapses)
        y = y.flatten(2)
        return y if gaps is None else hold(y, gaps != 0, call.reset, answer), synapses

    def _pointer_scan(
        self, heads: Heads, gaps: Tensor | None, reset: Tensor | None, synapses: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Where no synapses are given none are wanted, so they may be held in a reduced basis."""
        units, values, alone = self.episodic_units, heads.values, synapses is None
        system, table, shape = units.discrete.system, self.exact_lags, units.state_shape
        if table.dtype != values.dtype:
            table = round_like(lag_table(system, self.dt, CHUNK), values)
        elif alone and self._reducible and values.dtype == torch.float32:
            table, shape = self.reduced_lags, (1, self.basis.shape[1])
            if gaps is not None and gaps.dtype != torch.bool:
                system = Reduced.of(system, self.basis)
        if synapses is None:
            long = on_host(values) and values.shape[1] > CHUNK * SLOW_STEPS  # one sum, on a CPU
            dtype = torch.promote_types(values.dtype, units.carried) if long else None
            features = self.heads * self.head_size**2
            synapses = values.new_zeros(values.shape[0], features, *shape, dtype=dtype)
        return timeline_scan(system, table, heads, gaps, reset, synapses)

    def _per_head(self, features: Tensor) -> Tensor:
        return self.episodic_units.promote(features).unflatten(-1, (self.heads, self.head_size))

    def _check(self, x: Tensor) -> None:
        checks.tensor("x", x, "B,T,N", N=self.in_features)
        self.check_device(x)

    def _check_memory(self, x: Tensor) -> None:
        """Each chunk holds a few copies of the synapses, and each step a few outer products."""
        units, (batch, steps) = self.episodic_units, x.shape[:2]
        per_feature = 4 * math.prod(units.state_shape) * (1 + steps // CHUNK) + 3 * steps
        itemsize = 8 if torch.float64 in (x.dtype, units.carried) else 4
        size = batch * self.heads * self.head_size**2 * per_feature * itemsize
        advice = "pass fewer steps or rows at a time, or lower head_size"
        checks.fits("scanning the synapses", size, x.device, advice)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if (state := state_dict.get(prefix + "state")) is not None:  # release 0.1 kept no answer
            state_dict.setdefault(prefix + "answer", state.new_zeros(state.shape[:2]))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _state_dtype(self, name: str) -> torch.dtype:
        units = self.episodic_units if name == "synapses" else self.memory.units
        return torch.promote_types(self._precision, units.carried)

    def extra_repr(self) -> str:
        sizes = f"heads={self.heads}, head_size={self.head_size}"
        return f"{sizes}, transient={self.present is None}, stateful={self.stateful}"
