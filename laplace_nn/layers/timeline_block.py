"""A learned read-out of the timeline."""

from torch import Tensor, nn

from laplace_nn.core.block import Block
from laplace_nn.core.errors import named_errors
from laplace_nn.core.timescales import Timescales
from laplace_nn.layers.working_memory import WorkingMemory


@named_errors
class TimelineBlock(Block):
    """Working memory, then a learned mix: `y[t,o] = b[o] + sum_(n,j) w[o,n,j] * f~[t,n,j]`.

    Maps `[B,T,in_features]` to `[B,T,out_features]`. It is a causal convolution whose weights
    grow with the logarithm of its reach, and like `nn.Conv1d` it has no activation. Stacked with
    activations, it is the idea of DeepSITH (Jacques et al., 2021).

    Args:
        in_features, out_features: the sizes of the last axis.
        scales, dt, stateful, learnable: as for `WorkingMemory`.
        bias: learn `b`.

    Examples:
        >>> import torch
        >>> block = TimelineBlock(3, 16, Timescales(2, 1000, 12))
        >>> block(torch.randn(4, 500, 3)).shape
        torch.Size([4, 500, 16])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        scales: Timescales,
        dt: float = 1.0,
        stateful: bool = False,
        *,
        learnable: bool = False,
        bias: bool = True,
    ) -> None:
        memory = WorkingMemory(scales, dt, stateful, learnable=learnable)
        super().__init__(in_features, out_features, memory)
        self.mix = nn.Linear(in_features * scales.n_taus, out_features, bias)

    def _read(self, timeline: Tensor) -> Tensor:
        return self.mix(timeline.flatten(2))
