"""The timeline of the recent past."""

from torch import Tensor

from laplace_nn.core.errors import named_errors
from laplace_nn.core.recurrent import Recurrent


@named_errors
class WorkingMemory(Recurrent):
    """What happened when: `y[t,n,j] = sum_(u <= t) x[u,n] * dt[u] * K_j(age of u)` (Eq. 3, 4).

    Maps `[B,T,N]` to `[B,T,N,L]`, in the dtype of the input. It equals `LaplaceEncoder` followed
    by `InverseLaplace`, without ever holding the state of every step.

    Args:
        scales: the units, with their kernels `K_j`.
        dt: the time between samples.
        stateful: continue from one call to the next.
        learnable: train the taus.

    Examples:
        >>> import torch
        >>> from laplace_nn import Timescales
        >>> pulse = torch.zeros(1, 200, 1)
        >>> pulse[0, 0] = 1
        >>> WorkingMemory(Timescales(5, 125, 3))(pulse)[0, :, 0].argmax(0)
        tensor([  5,  25, 125])
    """

    _exposed = False

    def _finish(self, y: Tensor, x: Tensor) -> Tensor:
        return y.to(x.dtype)
