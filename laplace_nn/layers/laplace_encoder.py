"""The Laplace transform of the past, at every step."""

from torch import Tensor

from laplace_nn.core.errors import named_errors
from laplace_nn.core.recurrent import Recurrent


@named_errors
class LaplaceEncoder(Recurrent):
    """Leaky integrators, `dF/dt = -s F + f` (Eq. 1), with whatever the inversion needs beside.

    Maps `[B,T,N]` to the Laplace state after each step, `[B,T,N,G,S]`: S variables for each of
    G = L units (`finite_difference` has one shared group). The state is float32 or wider,
    whatever the input. `transform` reads plain `F(s)` from it.

    Args:
        scales: the units.
        dt: the time between samples.
        stateful: continue from one call to the next.
        learnable: train the taus.

    Examples:
        >>> import torch
        >>> from laplace_nn import Timescales
        >>> encoder = LaplaceEncoder(Timescales(5, 50, 4, order=2))
        >>> states = encoder(torch.ones(1, 20, 3))
        >>> states.shape, encoder.transform(states).shape
        (torch.Size([1, 20, 3, 4, 3]), torch.Size([1, 20, 3, 4]))
    """

    _exposed = True

    def _finish(self, y: Tensor, x: Tensor) -> Tensor:
        return y.unflatten(-1, self.units.state_shape)
