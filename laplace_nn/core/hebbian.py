"""What the two associative layers share: the working memory that they write and probe with."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.bad_values import mark_invalid, screen_input
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.module import LaplaceModule, full_precision
from laplace_nn.core.timescales import Timescales
from laplace_nn.ops.system import round_like

_LARGEST_INPUT = 1e10  # a prediction is cubic in the input, and must fit float32


class Hebbian(LaplaceModule, ABC):
    """A memory that binds each input to the working memory of that moment (Eq. 5)."""

    state: Tensor  # the present working memory
    mask: Tensor | None

    def __init__(
        self,
        n_features: int,
        working: Timescales,
        dt: float,
        stateful: bool,
        mask: Tensor | None,
        learnable: bool,
    ) -> None:
        super().__init__()
        self.n_features = checks.count("n_features", n_features)
        self.units = FilterBank(working, dt, learnable=learnable)
        self.working, self.dt, self.stateful = working, self.units.dt, stateful
        if mask is None:
            self.mask = None
            return
        allowed = torch.as_tensor(mask, device="cpu")
        if allowed.shape != (n_features, n_features) or not ((allowed == 0) | (allowed == 1)).all():
            raise ValueError(
                f"mask must be boolean with shape [N target,N source] = {[n_features] * 2}; "
                f"got {allowed.dtype} {list(allowed.shape)}"
            )
        self._register_constant("mask", allowed.detach().to(torch.bool, copy=True), exact=True)

    def write(self, x: Tensor, dt: checks.Times | None = None) -> None:
        """Store `x` `[B,T,N]` after what is there. Any split into calls gives the same memory.

        `dt` `[B,T]` is the time since the sample before; 0 is padding.
        """
        with torch.no_grad():
            x, gaps, _ = self._storable(x, dt, wait=True)
            with full_precision(x):
                self._write(x, gaps)

    def wait(self, duration: checks.Times) -> None:
        """Let time pass without input: one number, or one for each batch row."""
        state = self._present()
        pause = checks.time_axis("duration", duration, state.device)[:, None]
        self.write(state.new_zeros(len(state), 1, self.n_features, dtype=self._precision), pause)

    def context(self, deltas: checks.Times | None = None, cue: Tensor | None = None) -> Tensor:
        """The working memory `deltas` from now, given no more input (Eq. 8): `[B,D,N,L]`.

        `deltas=None` means `working.taus`. A `cue` `[B,T,N]` takes the place of the present
        working memory, and is not stored.
        """
        state = self._present()
        with full_precision(state):
            if cue is not None:
                self._check_cue(cue)
                state = self.units.discrete.advance(cue, None, self.units.start(cue).to(state))
            return self._queries(state, deltas).to(self._held_dtype())

    def forward(self, x: Tensor, dt: checks.Times | None = None) -> Tensor:
        """The memory's answer after `x` `[B,T,N]`, differentiable in `x` and `dt`.

        Unless the layer is stateful, it starts from nothing and stores nothing.
        """
        if not self.stateful:
            inputs, gaps = self._accept(x, dt)
            with full_precision(x):
                return self._answer(inputs, gaps, store=False).to(x.dtype)
        inputs, gaps, valid = self._storable(x, dt)
        with full_precision(x):
            y = self._answer(inputs, gaps, store=True)
        return mark_invalid(y, valid).to(x.dtype)

    @abstractmethod
    def _answer(self, x: Tensor, gaps: Tensor | None, store: bool) -> Tensor:
        """`forward` for checked input: from the buffers and into them, or from nothing."""

    @abstractmethod
    def _write(self, x: Tensor, gaps: Tensor | None) -> None:
        """Store checked input."""

    @abstractmethod
    def _held_dtype(self) -> torch.dtype:
        """The dtype of what has been written, and so of what is read."""

    def _queries(self, state: Tensor, deltas: checks.Times | None) -> Tensor:
        ahead = self.units.initial_taus
        if deltas is not None:
            ahead = checks.time_axis("deltas", deltas, state.device)
        readout = round_like(self.units.system.readout(ahead), state)
        return torch.einsum("dgus,bngs->bdngu", readout, state).flatten(3)

    def _present(self, name: str = "state") -> Tensor:
        state = self._state(name)
        if state is None:
            raise ValueError("this memory is empty; write() something first")
        return state

    def _check_cue(self, cue: Tensor) -> None:
        checks.tensor("cue", cue, "B,T,N", B=len(self._present()), N=self.n_features)
        checks.require(cue.isfinite(), "cue holds NaN or infinite values")
        if not cue.shape[1]:
            raise ValueError("cue has no steps")

    def _accept(
        self, x: Tensor, dt: checks.Times | None, wait: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """Check the shapes. Returns `x` in at least float32, and its gaps."""
        checks.tensor("x", x, "B,T,N", N=self.n_features)
        self.check_device(x)
        if torch.jit.is_tracing():  # the trace fixes the blocks, so let it refuse any other length
            x = x.reshape(x.shape[0], int(x.shape[1]), self.n_features)
        return self.units.steps(x.to(torch.promote_types(x.dtype, self._precision)), dt, wait=wait)

    def _storable(
        self, x: Tensor, dt: checks.Times | None, wait: bool = False
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """`_accept`, as a continuation of what is stored, and then `screen_input`."""
        x, gaps = self._accept(x, dt, wait)
        if self._resume(x) is not None:
            x = x.to(self._held_dtype())
        return screen_input(x, gaps, _LARGEST_INPUT, wait=wait)

    def _state_dtype(self, name: str) -> torch.dtype:
        if name in ("state", "origin"):
            return torch.promote_types(self._precision, self.units.carried)
        return self._precision

    def extra_repr(self) -> str:
        masked = "" if self.mask is None else ", masked"
        return f"{self.n_features}, dt={self.dt:g}, stateful={self.stateful}{masked}"
