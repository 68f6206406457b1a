"""An episodic timeline that learns what to store, and where to look."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from laplace_nn.core import checks
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.timescales import Timescales
from laplace_nn.layers.working_memory import WorkingMemory
from laplace_nn.ops.pointer import CHUNK, pointed, pointer_scan

_FAINT = 1e-12  # a pointer's tails end here, before they make denormal numbers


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

    >>> block = EpisodicBlock(8, 8, Timescales(2, 8, 3), Timescales(4, 500, 12, g=1))
    >>> y, (state, synapses) = block.scan(torch.randn(2, 300, 8))
    >>> y.shape, synapses.shape
    (torch.Size([2, 300, 8]), torch.Size([2, 1024, 12, 9]))
    """

    state: Tensor  # the working memory of the keys
    synapses: Tensor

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
        self._register_state(
            state=(width, *self.memory.units.state_shape),
            synapses=(width * head_size, *self.episodic_units.state_shape),
        )

    def reset_parameters(self) -> None:
        """Start as a memory that is addressed by content, with broad pointers.

        Queries begin as keys, and the output as the way back from the values. From unrelated
        projections, learning starts with a long plateau.
        """
        nn.init.orthogonal_(self.key.weight)
        nn.init.orthogonal_(self.value.weight)
        with torch.no_grad():
            self.query.weight.copy_(self.key.weight)
            shared = min(self.in_features, self.out_features)
            self.output.weight[:shared] = self.value.weight.T[:shared]
        nn.init.zeros_(self.log_width)
        nn.init.zeros_(self.lags)
        if self.present is not None:
            nn.init.zeros_(self.present)

    def forward(self, x: Tensor, dt: checks.Times | None = None) -> Tensor:
        """Run `x` `[B,T,N]`. `dt` `[B,T]` is the time since the sample before; 0 is padding."""
        self._check(x)
        return self._forward(x, dt=dt)

    def scan(
        self,
        x: Tensor,
        state: tuple[Tensor, Tensor] | None = None,
        dt: checks.Times | None = None,
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """`forward` with explicit state of a fixed size: the working memory and the synapses.

        Gradients flow through the state, and the layer's own buffers are left alone.
        """
        self._check(x)
        if state is not None and (isinstance(state, Tensor) or len(state) != 2):
            raise ValueError("state must be the pair that scan returned")
        recent, synapses = self._start(x, *(state or (None, None)))
        x, gaps = checks.steps(x, dt)
        # Each chunk holds a few copies of the synapses, and each step a few outer products.
        per_feature = 4 * synapses.shape[2] * synapses.shape[3] * (1 + x.shape[1] // CHUNK)
        size = len(x) * synapses.shape[1] * (per_feature + 3 * x.shape[1]) * synapses.itemsize
        advice = "pass fewer steps or rows at a time, or lower head_size"
        checks.fits("scanning the synapses", size, x.device, advice)
        contexts, recent = self._contexts(self._per_head(self.key(x)), recent, gaps)
        values = self._per_head(self.value(x))
        queries, pointers = self._asked(x)
        with full_precision(x):
            system, durations = self.episodic_units.system, self._durations(x, gaps)
            y, synapses = pointer_scan(
                system, queries, contexts, values, pointers, durations, synapses, gaps is None
            )
        return self.output(y.flatten(2).to(x.dtype)), (recent, synapses)

    def last(self, x: Tensor, dt: checks.Times | None = None) -> Tensor:
        """`scan(x)` at each row's last step that is not padding: `[B,out_features]`.

        It builds no synapses, and so takes a small part of the time and memory.
        """
        self._check(x)
        if not x.shape[1]:
            return x.new_zeros(len(x), self.out_features)
        x, gaps = checks.steps(x, dt)
        durations = self._durations(x, gaps)
        final = ((durations > 0) * torch.arange(x.shape[1], device=x.device)).amax(1)
        query, pointer = self._asked(x.take_along_dim(final[:, None, None], 1)[:, 0])
        with full_precision(x):
            weights = pointed(self.episodic_units.system, pointer, durations)
        return self._recall(x, gaps, query, weights)

    def _recall(self, x: Tensor, gaps: Tensor | None, query: Tensor, weights: Tensor) -> Tensor:
        """Answer one `query` `[B,H,D]` from the steps of `x`, which count by `weights` `[B,T,H]`.

        Every stage is linear, so no key or value is formed: the query is projected back onto the
        inputs, and only the weighted sum of the inputs is projected to a value.
        """
        with full_precision(x):
            inputs = x.to(query)
            key, value = (
                part.weight.to(query).unflatten(0, query.shape[1:])
                for part in (self.key, self.value)
            )
            products = inputs @ torch.einsum("bhd,hdn->bnh", query, key)
            matches = self._contexts(products[..., None], None, gaps)[0][..., 0]
            y = torch.einsum("bhn,hdn->bhd", (weights * matches).mT @ inputs, value)
        return self.output(y.flatten(1).to(x.dtype))

    def pointers(self, x: Tensor) -> Tensor:
        """Where the inputs `[...,N]` make each head look: `[...,heads,Le]`, with sums of 1."""
        centres = self.episodic_units.promote(self.centre(x))
        position = self.episodic_units.initial_taus.log()
        distance = (position - position.mean()).to(centres) - centres[..., None]
        logits = -0.5 * (distance / self.log_width.to(centres).exp()[:, None]).square()
        return functional.hardshrink(logits.softmax(-1), _FAINT)

    def _asked(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._per_head(self.query(x)) / math.sqrt(self.head_size), self.pointers(x)

    def _contexts(
        self, keys: Tensor, state: Tensor | None, gaps: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Mix `keys` `[B,T,H,D]` with their working memory. Also returns its final state."""
        timeline, state = self.memory.scan(keys.flatten(2), state, gaps)
        mix = self.lags.to(keys).softmax(-1)
        earlier = (timeline.unflatten(2, keys.shape[2:]) * mix[:, None]).sum(-1)
        if self.present is not None:
            return earlier + keys * self.present.to(keys)[:, None], state
        areas = self.memory.units.taus**self.memory.scales.g
        return earlier - keys * (mix * areas.to(keys)).sum(1, keepdim=True), state

    def _per_head(self, features: Tensor) -> Tensor:
        return self.episodic_units.promote(features).unflatten(-1, (self.heads, self.head_size))

    def _durations(self, x: Tensor, gaps: Tensor | None) -> Tensor:
        return self.episodic_units.discrete.durations(x[:1], gaps)

    def _check(self, x: Tensor) -> None:
        checks.tensor("x", x, "B,T,N", N=self.in_features)
        self.episodic_units.check_device(x)

    def _start(
        self, x: Tensor, state: Tensor | None, synapses: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The two states, checked, or else zeros."""
        width = self.heads * self.head_size
        return (
            self.memory.units.start(x.new_empty(len(x), 0, width), state),
            self.episodic_units.start(x.new_empty(len(x), 0, width * self.head_size), synapses),
        )

    def _state_dtype(self, name: str) -> torch.dtype:
        units = self.memory.units if name == "state" else self.episodic_units
        return torch.promote_types(self._precision, units.carried)

    def extra_repr(self) -> str:
        sizes = f"heads={self.heads}, head_size={self.head_size}"
        return f"{sizes}, transient={self.present is None}, stateful={self.stateful}"
