"""Features that do not depend on how fast the input is played."""

import math
from dataclasses import replace
from typing import Self

from torch import Tensor, nn

from laplace_nn.core import checks
from laplace_nn.core.block import Block
from laplace_nn.core.errors import named_errors
from laplace_nn.core.timescales import Timescales
from laplace_nn.layers.working_memory import WorkingMemory
from laplace_nn.ops.patterns.search import best_response


@named_errors
class ScaleInvariantBlock(Block):
    """Working memory, a convolution along its units, and the maximum over them.

    `y[t,o] = b[o] + max_j sum_(n,i) w[o,n,i] * f~[t,n,j + i * dilation]`

    Maps `[B,T,in_features]` to `[B,T,out_features]`. Slowing the input down moves the timeline
    along its log-spaced units, which the maximum ignores while the pattern stays within them.
    This is the idea of SITHCon (Jacques et al., 2022). No weight belongs to one unit, so `widen`
    can add units after training.

    Args:
        in_features, out_features: the sizes of the last axis.
        scales: as for `WorkingMemory`. With `g=0`, a slower input gives the same output; otherwise
            `y - b` grows as `slowdown^g`.
        dt, stateful: as for `WorkingMemory`.
        kernel_size, dilation: the units that one filter reads, and the step between them.
        bias: learn `b`.

    Examples:
        >>> block = ScaleInvariantBlock(3, 16, Timescales(4, 64, 9))
        >>> block.widen(tau_max=250).memory.taus[-3:]
        tensor([128.0000, 181.0193, 256.0000])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        scales: Timescales,
        dt: float = 1.0,
        stateful: bool = False,
        *,
        kernel_size: int = 5,
        dilation: int = 1,
        bias: bool = True,
    ) -> None:
        super().__init__(in_features, out_features, WorkingMemory(scales, dt, stateful))
        self.memory.units.any_range = True
        span = (checks.count("kernel_size", kernel_size) - 1) * checks.count("dilation", dilation)
        if scales.n_taus < span + 2:
            raise ValueError(
                f"a filter of kernel_size={kernel_size} and dilation={dilation} needs at least "
                f"{span + 2} units to move along; got n_taus={scales.n_taus}"
            )
        self.filters = nn.Conv1d(
            in_features, out_features, kernel_size, dilation=dilation, bias=bias
        )

    def widen(self, tau_min: float | None = None, tau_max: float | None = None) -> Self:
        """Add units at the same spacing, in place, until they reach `tau_min` and `tau_max`.

        The weights stay, and so do the units there were. A `state_dict` loads at any range of
        the same spacing, and does not change it: to restore a widened block, widen the new one.
        """
        old, scales = self.memory, self.memory.scales
        if old.state.ndim > 1:
            raise ValueError("new units would have missed the stream so far; reset() first")
        low = scales.tau_min if tau_min is None else checks.positive("tau_min", tau_min)
        high = scales.tau_max if tau_max is None else checks.positive("tau_max", tau_max)
        if low > high:
            raise ValueError(f"tau_min must not exceed tau_max; got {low:g} and {high:g}")
        ratio = (scales.tau_max / scales.tau_min) ** (1 / (scales.n_taus - 1))
        below, above = (
            max(0, math.ceil(math.log(factor, ratio) - 1e-9))
            for factor in (scales.tau_min / low, high / scales.tau_max)
        )
        wider = replace(
            scales,
            tau_min=scales.tau_min / ratio**below,
            tau_max=scales.tau_max * ratio**above,
            n_taus=scales.n_taus + below + above,
        )
        memory = WorkingMemory(wider, old.dt, old.stateful)
        memory.units.any_range = True
        self.memory = memory.to(next(self.filters.parameters())).train(self.training)
        return self

    def _read(self, timeline: Tensor) -> Tensor:
        filters = self.filters
        if type(filters) is not nn.Conv1d or filters._forward_pre_hooks or filters._forward_hooks:
            # An adapter, pruning or a hook needs the module's own call.
            return filters(timeline.flatten(0, 1)).amax(2).unflatten(0, timeline.shape[:2])
        best = best_response(
            timeline, filters.weight.permute(1, 2, 0), dilation=filters.dilation[0]
        )
        return best if filters.bias is None else best + filters.bias.to(best)
