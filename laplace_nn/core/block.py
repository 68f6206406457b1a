"""What `TimelineBlock` and `ScaleInvariantBlock` share: a working memory, then learned weights."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from laplace_nn.core import checks
from laplace_nn.core.module import full_precision
from laplace_nn.core.recurrent import Recurrent
from laplace_nn.ops.system import invert


class Block(nn.Module, ABC):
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

    def forward(self, x: Tensor, dt: checks.Times | None = None) -> Tensor:
        """Run `x` `[B,T,N]`. `dt` `[B,T]` is the time since the sample before; 0 is padding."""
        checks.tensor("x", x, "B,T,N", N=self.in_features)
        return self._read(self.memory(x, dt))

    def scan(
        self, x: Tensor, state: Tensor | None = None, dt: checks.Times | None = None
    ) -> tuple[Tensor, Tensor]:
        """`forward` with the explicit state of `WorkingMemory.scan`."""
        checks.tensor("x", x, "B,T,N", N=self.in_features)
        timeline, state = self.memory.scan(x, state, dt)
        return self._read(timeline), state

    def last(self, x: Tensor, dt: checks.Times | None = None) -> Tensor:
        """Only the last step of `scan(x)`, at a small part of its cost: `[B,out_features]`."""
        checks.tensor("x", x, "B,T,N", N=self.in_features)
        units = self.memory.units
        with full_precision(x):
            state = units.discrete.advance(*checks.steps(x, dt), units.start(x))
            timeline = invert(units.system, state).to(x.dtype)
        return self._read(timeline[:, None])[:, 0]

    def reset(self, mask: Tensor | None = None) -> None:
        """Forget everything, or only the batch rows where the boolean `mask` `[B]` is true."""
        self.memory.reset(mask)

    @abstractmethod
    def _read(self, timeline: Tensor) -> Tensor:
        """From `[B,T,N,L]` to `[B,T,out_features]`."""
