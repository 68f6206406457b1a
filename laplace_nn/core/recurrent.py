"""What `LaplaceEncoder` and `WorkingMemory` share: one scan."""

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.timescales import Timescales
from laplace_nn.ops.system import translate


class Recurrent(LaplaceModule):
    """A bank of leaky integrators. Subclasses choose what it puts out."""

    state: Tensor
    _exposed: bool

    def __init__(
        self,
        scales: Timescales,
        dt: float = 1.0,
        stateful: bool = False,
        *,
        learnable: bool = False,
    ) -> None:
        units = FilterBank(scales, dt, learnable=learnable, exposed=self._exposed)
        super().__init__(units.carried)
        self.scales, self.dt, self.stateful, self.units = scales, units.dt, stateful, units
        self._register_state(state=(None, *units.state_shape))

    @property
    def taus(self) -> Tensor:
        """The peak times `[L]`, as learned so far."""
        return self.units.taus.to(torch.get_default_dtype())

    def forward(self, x: Tensor, dt: checks.Times | None = None) -> Tensor:
        """Run `x` `[B,T,N]`. `dt` `[B,T]` is the time since the sample before; 0 is padding."""
        checks.tensor("x", x, "B,T,N")
        return self._forward(x, dt=dt)

    def scan(
        self, x: Tensor, state: Tensor | None = None, dt: checks.Times | None = None
    ) -> tuple[Tensor, Tensor]:
        """`forward` with explicit state, `[B,N,G,S]`: returns the output and the next state.

        Gradients flow through the state, and the layer's own buffers are left alone.
        """
        checks.tensor("x", x, "B,T,N")
        with full_precision(x):
            y, state = self.units.discrete.scan(
                *self.units.steps(x, dt), self.units.start(x, state)
            )
        return self._finish(y, x), state

    def _finish(self, y: Tensor, x: Tensor) -> Tensor:
        """Give the scan's output `[B,T,N,outputs]` its shape and dtype."""
        raise NotImplementedError

    def translate(self, state: Tensor, delta: checks.Times) -> Tensor:
        """The state `[...,N,G,S]` after `delta` more time without input (Eq. 8).

        `delta` is one number, or broadcasts against the axes before N.
        """
        self.units.check_state(state)
        with full_precision(state):
            later = checks.times("delta", delta, state.device)
            return translate(self.units.system, self.units.promote(state), later)

    def transform(self, state: Tensor) -> Tensor:
        """Plain `F(s)` at `scales.rates` (Eq. 1), from a state `[...,G,S]`: `[...,L]`."""
        self.units.check_state(state)
        return self.units.system.transform(state)

    def extra_repr(self) -> str:
        return f"dt={self.dt:g}, stateful={self.stateful}"
