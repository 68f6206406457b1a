"""What the mixers share: a state that is a tuple of tensors of fixed size."""

from torch import Tensor

from laplace_nn.core.module import LaplaceModule

State = tuple[Tensor, ...]


class Mixer(LaplaceModule):
    """A layer whose explicit state has the shapes that it gave to `_register_state`."""

    rates: Tensor

    def initial_state(self, batch_size: int) -> State:
        """The state before any input."""
        shapes = self._shapes.values()
        return tuple(self.rates.new_zeros(batch_size, *shape) for shape in shapes)  # type: ignore[arg-type]

    def _start(self, x: Tensor, state: State | None) -> State:
        """`state`, checked, or else zeros."""
        if state is None:
            return self.initial_state(x.shape[0])
        shapes = [(x.shape[0], *shape) for shape in self._shapes.values()]
        if isinstance(state, Tensor) or [part.shape for part in state] != shapes:
            raise ValueError(
                f"state must be the tuple that scan returned for a batch of {x.shape[0]}, "
                f"with the shapes {[list(shape) for shape in shapes]}"
            )
        if state[0].dtype != self._precision:
            raise ValueError(f"this layer's state is {self._precision}, not {state[0].dtype}")
        self.check_device(state[0], "the state")
        return state
