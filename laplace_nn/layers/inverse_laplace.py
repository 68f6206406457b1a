"""From the Laplace state to the timeline."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from laplace_nn.core.errors import named_errors
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.module import full_precision
from laplace_nn.core.timescales import Timescales
from laplace_nn.ops.system import invert


@named_errors
class InverseLaplace(nn.Module):
    """The inverse transform (Eq. 3): a Laplace state `[...,G,S]` to the timeline `[...,L]`.

    A state is often wider than the model around it, so the output takes this module's dtype
    (as set by `.half()` or `.double()`). It is float64 too for a state that is float64 by choice.

    Examples:
        >>> from laplace_nn import LaplaceEncoder
        >>> scales = Timescales(5, 50, 4)
        >>> InverseLaplace(scales)(LaplaceEncoder(scales)(torch.ones(1, 20, 3))).shape
        torch.Size([1, 20, 3, 4])
    """

    def __init__(self, scales: Timescales) -> None:
        super().__init__()
        self.scales, self.units = scales, FilterBank(scales)
        self._dtype = torch.get_default_dtype()

    def forward(self, state: Tensor) -> Tensor:
        self.units.check_state(state)
        self.units.check_device(state)
        if state.dtype != torch.promote_types(state.dtype, self.units.least):
            raise ValueError(
                f"{self.scales.method} of order {self.scales.order} cannot be inverted accurately "
                f"from a {state.dtype} state; keep it {self.units.least}, as it was encoded"
            )
        with full_precision(state):
            timeline = invert(self.units.system, state)
        return timeline.to(self._dtype) if state.dtype == self.units.least else timeline

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._dtype = fn(torch.empty(0, dtype=self._dtype, device=self.units._device)).dtype
        return super()._apply(fn, recurse)
