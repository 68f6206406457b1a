"""`ScaleInvariantBlock` in a mixer's place, for events whose clock may run at any speed."""

from typing import Any

from torch import Tensor, nn

from laplace_nn.core.timescales import Timescales
from laplace_nn.layers.scale_invariant_block import ScaleInvariantBlock


class ScaleInvariant(nn.Module):
    """Finds `patterns` in the timelines of a few `features`, at whichever scale fits best.

    Nothing else in the network may be told the time, or it would tie the answer to one clock.
    """

    def __init__(
        self, d_model: int, features: int, patterns: int, scales: dict[str, Any], **filters: Any
    ) -> None:
        super().__init__()
        units = Timescales(**scales)
        self.narrow = nn.Linear(d_model, features)
        self.block = ScaleInvariantBlock(features, patterns, units, units.tau_min, **filters)
        self.widen = nn.Sequential(nn.LayerNorm(patterns), nn.Linear(patterns, d_model))

    def forward(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        return self.widen(self.block(self.narrow(x), dt=dt))
