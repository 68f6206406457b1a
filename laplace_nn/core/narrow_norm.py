"""The norm that ends each layer of `LaplaceRNN`."""

from typing import Any

import torch
from torch import Tensor, nn


def last_norm(size: int, bias: bool) -> nn.Module:
    """`LayerNorm` leaves nothing of one feature, and only a sign of two."""
    return (nn.LayerNorm if size > 2 else NarrowNorm)(size, bias=bias)


class NarrowNorm(nn.LayerNorm):
    """Bounds each feature by `tanh`. Weights that were trained with `LayerNorm` keep that."""

    squashes: Tensor  # 1 or 0, as a float, since tools that average weights refuse a boolean

    def __init__(self, size: int, bias: bool) -> None:
        super().__init__(size, bias=bias)
        self.register_buffer("squashes", torch.ones(()))

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if "squashes" in self._buffers:  # after `to_empty` it holds anything
            self.squashes.fill_(1)

    def forward(self, x: Tensor) -> Tensor:
        y = x.tanh() * self.weight
        return torch.where(
            self.squashes > 0.5, y if self.bias is None else y + self.bias, super().forward(x)
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "weight" in state_dict:
            state_dict.setdefault(prefix + "squashes", state_dict[prefix + "weight"].new_zeros(()))
        super()._load_from_state_dict(state_dict, prefix, *rest)
