"""What `LaplaceEncoder` and `WorkingMemory` share: one scan."""

import torch
from torch import Tensor

from laplace_nn.core import checks, reruns
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.timescales import Timescales
from laplace_nn.ops.system import translate

_MODEST = 1e10


def checked_steps(
    units: FilterBank, x: Tensor, dt: checks.Times | None, reset: Tensor | None
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """`x` with its padding zeroed, and `dt` and `reset` as a `DiscreteSystem` takes them."""
    reset = checks.reset(x, reset)
    if dt is None or (type(dt) in (int, float) and dt == units.dt):
        return x, None, reset
    return *units.steps(x, dt), reset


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

    def forward(
        self, x: Tensor, dt: checks.Times | None = None, reset: Tensor | None = None
    ) -> Tensor:
        """Run a sequence.

        Args:
            x: `[B,T,N]`.
            dt: `[B,T]`, the time since the sample before, where 0 is padding. A boolean mask is
                true for a step of the layer's own `dt`.
            reset: boolean `[B,T]`, true where a new sequence begins at that step.
        """
        if self.stateful and dt is None and reset is None and (y := self._step(x)) is not None:
            return y
        checks.tensor("x", x, "B,T,N")
        if self.stateful or x.is_cpu:
            return self._forward(x, dt=dt, reset=reset)
        # No state is kept, and within one call on a device no sum is long enough to need float64.
        self.units.check_device(x)
        zeros = self.units.promote(x.new_zeros(x.shape[0], x.shape[2], *self.units.state_shape))
        return self._scan(x, zeros, dt, reset)[0]

    def _step(self, x: Tensor) -> Tensor | None:
        """Continue the stream by one compiled step, or return None and leave all as it was.

        A modest input cannot spoil a state, and is much less to look through.
        """
        state, units = self._buffers["state"], self.units
        if state is None or state.dtype not in (units.carried, torch.float64):
            return None
        stepped = units.discrete.step(x, state)
        if stepped is None or not torch.linalg.vector_norm(x).item() < _MODEST:
            return None
        reruns.refuse(self)
        y, self._buffers["state"] = stepped
        return y

    def scan(
        self,
        x: Tensor,
        state: Tensor | None = None,
        dt: checks.Times | None = None,
        reset: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """`forward` with explicit state, `[B,N,G,S]`: returns the output and the next state.

        Gradients flow through the state, and the layer's own buffers are left alone.
        """
        if dt is None and reset is None and state is not None:
            # A streamed step. It takes only what needs no conversion, so the checks can wait.
            units = self.units
            stepped = units.discrete.step(x, state)
            if stepped is not None and state.dtype in (units.carried, torch.float64):
                return stepped
        checks.tensor("x", x, "B,T,N")
        return self._scan(x, self.units.start(x, state), dt, reset)

    def _scan(
        self, x: Tensor, state: Tensor, dt: checks.Times | None, reset: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        with full_precision(x):
            inputs, gaps, reset = checked_steps(self.units, x, dt, reset)
            y, state = self.units.discrete.scan(inputs, gaps, state, reset)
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
