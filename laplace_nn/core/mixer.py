"""What the mixers share: their calls, and a state that is a tuple of tensors of fixed size."""

from typing import Any

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.gaps import gaps_in_steps
from laplace_nn.core.module import LaplaceModule
from laplace_nn.ops.chunks import pieces
from laplace_nn.ops.inspection import is_symbolic, on_host

State = tuple[Tensor, ...]


class Mixer(LaplaceModule):
    """Checks a call, and hands it to `_mix` with its state as the named tuple `_named`.

    The state that a caller gets is named only if the one that they gave was. `torch.export` and
    `torch.load` do not take a named tuple for a plain one, and programs rely on both.
    """

    d_model: int
    dt: float
    rates: Tensor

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
            dt: `[B,T]`, the time since the step before. 0 is padding, or in a `LaplaceMixer` with
                `events`, a tie. A boolean `dt` is the same as `mask`.
            reset: boolean `[B,T]`, true where a new sequence begins at that step.
            mask: boolean `[B,T]`, false for padding, which repeats the last output. There `x` and
                `dt` are not read, so the gap after a lost sample counts from the last real one.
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
        checks.tensor("x", x, "B,T,N", N=self.d_model)
        x, gaps = self._gaps(x, dt, mask)
        y, after = self._scan(x, state, gaps, checks.reset(x, reset))
        return y, after if isinstance(state, self._named) else (*after,)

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
        with torch.no_grad():
            dt, reset, mask = (
                v.unsqueeze(-1) if isinstance(v, Tensor) else v for v in (dt, reset, mask)
            )
            x, gaps = self._gaps(x.unsqueeze(1), dt, mask)
            y, after = self._scan(x, state, gaps, checks.reset(x, reset), in_place=True)
            for old, new in zip(state, after, strict=True):
                if old is not new:
                    old.copy_(new)
        return y.squeeze(1)

    def initial_state(self, batch_size: int, *, named: bool = False) -> State:
        """The state before any input. If `named`, it is a named tuple, as are those that follow."""
        parts = [self.rates.new_zeros(batch_size, *shape) for shape in self._shapes.values()]  # type: ignore[arg-type]
        return self._named(*parts) if named else tuple(parts)

    def _mix(
        self, x: Tensor, state: Any, gaps: Tensor | None, reset: Tensor | None, in_place: bool
    ) -> tuple[Tensor, Any]:
        """The layer itself, for checked input of at least one step. `gaps` count steps of `dt`,
        and 0 is padding. With `in_place`, it may change `state`."""
        raise NotImplementedError

    @property
    def _named(self) -> Any:
        """The class of the state, with a field for each part given to `_register_state`."""
        raise NotImplementedError

    @property
    def _ties(self) -> bool:
        """Whether a gap of 0 is a tie, and no padding."""
        return False

    def _piece(self, rows: int) -> int:
        """The steps that a CPU takes at once, so that its temporaries stay in cache."""
        raise NotImplementedError

    def _gaps(
        self, x: Tensor, dt: checks.Times | None, mask: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        self.check_device(x)
        return gaps_in_steps(x, dt, self.dt, self._precision, mask, self._ties)

    def _scan(
        self,
        x: Tensor,
        state: State | None,
        gaps: Tensor | None,
        reset: Tensor | None,
        in_place: bool = False,
    ) -> tuple[Tensor, State]:
        """`_mix`, for any number of steps, from a state that is not checked yet."""
        state = self._start(x, state)
        if not is_symbolic(x.numel()) and not x.numel():
            return x.clone(), state
        if in_place or not on_host(x) or x.shape[1] <= 2 * (length := self._piece(len(x))):
            return self._mix(x, state, gaps, reset, in_place)
        outputs = []
        for part, its_gaps, its_reset in pieces(length, x, gaps, reset):
            y, state = self._mix(part, state, its_gaps, its_reset, False)
            outputs.append(y)
        return torch.cat(outputs, 1), state

    def _start(self, x: Tensor, state: State | None) -> State:
        """`state`, checked and named, or else zeros."""
        if state is None:
            return self.initial_state(x.shape[0], named=True)
        shapes = [(x.shape[0], *shape) for shape in self._shapes.values()]
        if isinstance(state, Tensor) or [part.shape for part in state] != shapes:
            raise ValueError(
                f"state must be the tuple that scan returned for a batch of {x.shape[0]}, "
                f"with the shapes {[list(shape) for shape in shapes]}"
            )
        if state[0].dtype != self._precision:
            raise ValueError(f"this layer's state is {self._precision}, not {state[0].dtype}")
        self.check_device(state[0], "the state")
        return self._named(*state)
