"""What `TimelineBlock` and `ScaleInvariantBlock` share: a working memory, then learned weights."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.recurrent import Recurrent, checked_steps
from laplace_nn.ops.chunks import since_reset
from laplace_nn.ops.system import invert


class Block(LaplaceModule, ABC):
    """Maps `[B,T,in_features]` to `[B,T,out_features]`. All its state is in `memory`."""

    def __init__(self, in_features: int, out_features: int, memory: Recurrent) -> None:
        super().__init__()
        self.in_features = checks.count("in_features", in_features)
        self.out_features = checks.count("out_features", out_features)
        self.memory = memory

    @property
    def stateful(self) -> bool:
        """Whether `forward` continues from one call to the next."""
        return self.memory.stateful

    @stateful.setter
    def stateful(self, value: bool) -> None:
        self.memory.stateful = value

    def forward(
        self, x: Tensor, dt: checks.Times | None = None, reset: Tensor | None = None
    ) -> Tensor:
        """Run `x` `[B,T,N]`, with `dt` and `reset` as for `WorkingMemory`."""
        checks.tensor("x", x, "B,T,N", N=self.in_features)
        return self._read(self.memory(x, dt, reset))

    def scan(
        self,
        x: Tensor,
        state: Tensor | None = None,
        dt: checks.Times | None = None,
        reset: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """`forward` with the explicit state of `WorkingMemory.scan`."""
        checks.tensor("x", x, "B,T,N", N=self.in_features)
        timeline, state = self.memory.scan(x, state, dt, reset)
        return self._read(timeline), state

    def last(
        self, x: Tensor, dt: checks.Times | None = None, reset: Tensor | None = None
    ) -> Tensor:
        """Only the last step of `scan(x)`, at a small part of its cost: `[B,out_features]`."""
        checks.tensor("x", x, "B,T,N", N=self.in_features)
        units = self.memory.units
        with full_precision(x):
            empty = units.start(x)
            inputs, gaps, reset = checked_steps(units, x, dt, reset)
            if reset is not None:
                inputs = torch.where(since_reset(reset)[..., None], inputs, 0)
            if gaps is not None and gaps.dtype == torch.bool:
                # Moved to the front, padding is silence before the first input.
                order = gaps.to(torch.uint8).argsort(dim=1, stable=True)
                inputs, gaps = inputs.gather(1, order[..., None].expand_as(inputs)), None
            timeline = invert(units.system, units.discrete.advance(inputs, gaps, empty))
        return self._read(timeline.to(x.dtype)[:, None])[:, 0]

    def reset(self, mask: Tensor | None = None) -> None:
        """Forget everything, or only the batch rows where the boolean `mask` `[B]` is true."""
        self.memory.reset(mask)

    @abstractmethod
    def _read(self, timeline: Tensor) -> Tensor:
        """From `[B,T,N,L]` to `[B,T,out_features]`."""
