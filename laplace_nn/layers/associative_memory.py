"""What usually follows what, and after how long."""

import math

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.errors import named_errors
from laplace_nn.core.hebbian import Hebbian
from laplace_nn.core.module import full_precision
from laplace_nn.core.timescales import Timescales
from laplace_nn.ops.history import Stream
from laplace_nn.ops.synapses import associate, no_decay, probe

State = tuple[Tensor, Tensor]  # the working memory [B,N,G,S], and M [B,N target,N source,L]


@named_errors
class AssociativeMemory(Hebbian):
    """Hebbian weights from the recent past to the present: `M += dt * f (x) f~` (Eq. 5, 6).

    `M` never decays, so it blends all episodes; `EpisodicTimeline` keeps them apart.
    `forward(x)` gives `predict()` after `x`.

    Args:
        n_features: N.
        working: the units of the working memory `f~`.
        dt: the time between samples.
        stateful: `forward` continues from what is stored, and stores its input.
        mask: boolean `[N target,N source]`; false where no association is learned.
        learnable: train the working taus.

    Examples:
        >>> memory = AssociativeMemory(3, Timescales(5, 40, 4))
        >>> x = torch.zeros(1, 100, 3)
        >>> x[0, 0, 0] = x[0, 20, 2] = 1  # item 2 comes 20 steps after item 0
        >>> memory.write(x)
        >>> after = memory.follows(x[:, 0])[0, 2]
        >>> memory.working.taus[after.argmax()]
        tensor(20.)
    """

    synapses: Tensor

    def __init__(
        self,
        n_features: int,
        working: Timescales,
        dt: float = 1.0,
        stateful: bool = False,
        *,
        mask: Tensor | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__(n_features, working, dt, stateful, mask, learnable)
        self._register_state(
            state=(n_features, *self.units.state_shape),
            synapses=(n_features, n_features, working.n_taus),
        )

    def scan(
        self, x: Tensor, state: State | None = None, dt: checks.Times | None = None
    ) -> tuple[Tensor, State]:
        """`forward` with explicit state, through which gradients flow. It stores nothing."""
        inputs, gaps = self._accept(x, dt)
        if state is not None:
            self._check_state(dict(zip(self._shapes, state, strict=True)))
        with full_precision(x):
            working, synapses = self._learn(inputs, gaps, state)
            y = self._predict(synapses, self._queries(working, None))
        return y.to(x.dtype), (working, synapses)

    def predict(self, deltas: checks.Times | None = None, cue: Tensor | None = None) -> Tensor:
        """The input expected `deltas` from now (Eq. 9): `[B,D,N]`. Arguments as in `context`."""
        queries = self.context(deltas, cue)
        with full_precision(queries):
            return self._predict(self._present("synapses"), queries)

    def follows(self, item: Tensor) -> Tensor:
        """What has come after `item` `[B,N]`, and how long after: `[B,N,L]`."""
        return self._contract("btsl,bs->btl", item)

    def precedes(self, item: Tensor) -> Tensor:
        """What has come before `item` `[B,N]`, and how long before: `[B,N,L]`."""
        return self._contract("btsl,bt->bsl", item)

    def _contract(self, equation: str, item: Tensor) -> Tensor:
        weights = self._present("synapses")
        checks.tensor("item", item, "B,N", B=len(weights), N=self.n_features)
        checks.require(item.isfinite(), "item holds NaN or infinite values")
        with full_precision(item):
            return torch.einsum(equation, weights, item.to(weights.dtype))

    def _predict(self, synapses: Tensor, queries: Tensor) -> Tensor:
        return probe(synapses[:, None], queries)[:, 0]

    def _stored(self) -> State | None:
        state, synapses = self._state("state"), self._state("synapses")
        return None if state is None or synapses is None else (state, synapses)

    def _learn(self, x: Tensor, gaps: Tensor | None, state: State | None) -> State:
        shape = (x.shape[0], 1, self.n_features, self.n_features, self.working.n_taus)
        checks.fits(
            "M", 2 * math.prod(shape) * x.element_size(), x.device, "use EpisodicTimeline.predict"
        )
        stream = Stream(self.units.start(x, state and state[0]), x, gaps)
        before = (
            x.new_zeros(shape)
            if state is None
            else state[1][:, None].clone(memory_format=torch.contiguous_format)
        )
        synapses, working = associate(self.units.discrete, stream, no_decay, before, self.mask)
        return working, synapses[:, 0]

    def _answer(self, x: Tensor, gaps: Tensor | None, store: bool) -> Tensor:
        state, synapses = self._learn(x, gaps, self._stored() if store else None)
        if store:
            self._store(state=state, synapses=synapses)
        return self._predict(synapses, self._queries(state, None))

    def _write(self, x: Tensor, gaps: Tensor | None) -> None:
        state, synapses = self._learn(x, gaps, self._stored())
        self._store(state=state, synapses=synapses)

    def _held_dtype(self) -> torch.dtype:
        return self.synapses.dtype
