"""The layers that a user would otherwise pick, behind the call of `LaplaceMixer`.

All are causal, so padding at the end of a row cannot reach its steps. They learn the gaps from
their input features; attention also turns its queries and keys by the time elapsed.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from laplace_nn.core import checks

_OUTPUT_STD = 0.01  # a residual branch starts small, as in GPT-2
_ROTARY_BASE = 10_000.0


class Attention(nn.Module):
    """Fused causal softmax attention with rotary positions (Su et al., 2021)."""

    def __init__(self, d_model: int, heads: int = 4, head_size: int = 32) -> None:
        super().__init__()
        self.heads = checks.count("heads", heads)
        if checks.count("head_size", head_size) % 2:
            raise ValueError(f"head_size must be even, to turn in pairs; got {head_size}")
        self.project = nn.Linear(d_model, 3 * heads * head_size, bias=False)
        self.output = _output(heads * head_size, d_model)

    def forward(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        query, key, value = self.project(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        times = torch.arange(x.shape[1], device=x.device)[None] if dt is None else dt.cumsum(1)
        pairs = query.shape[-1] // 2
        rates = _ROTARY_BASE ** -(torch.arange(pairs, device=x.device) / pairs)
        angles = times[:, None, :, None] * rates
        turn = torch.polar(torch.ones_like(angles), angles)
        y = scaled_dot_product_attention(
            _rotate(query, turn), _rotate(key, turn), value, is_causal=True
        )
        return self.output(y.transpose(1, 2).flatten(2))


class LSTM(nn.Module):
    """`nn.LSTM` of `hidden` units that start out remembering, and a projection back."""

    def __init__(self, d_model: int, hidden: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(d_model, hidden, batch_first=True)
        self.output = _output(hidden, d_model)
        with torch.no_grad():
            self.lstm.get_parameter("bias_ih_l0")[hidden : 2 * hidden] += 1  # the forget gate

    def forward(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        return self.scan(x)[0]

    def scan(self, x: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        y, state = self.lstm(x, state)
        return self.output(y), state


class Mamba2(nn.Module):
    """The Mamba-2 layer (Dao and Gu, 2024) of `transformers`, which has a path for the CPU."""

    def __init__(
        self, d_model: int, state_size: int, heads: int = 4, expand: int = 1, chunk_size: int = 32
    ) -> None:
        super().__init__()
        try:
            from transformers.models.mamba2.modeling_mamba2 import Mamba2Config, Mamba2Mixer
        except ImportError as error:
            raise ValueError(
                "model=mamba2 needs transformers: pip install 'laplace-nn[benchmark]'"
            ) from error
        self.config = Mamba2Config(
            hidden_size=d_model,
            state_size=state_size,
            num_heads=heads,
            head_dim=expand * d_model // heads,
            expand=expand,
            n_groups=1,
            num_hidden_layers=1,
            chunk_size=chunk_size,
        )
        self.mamba = Mamba2Mixer(self.config, layer_idx=0)
        nn.init.normal_(self.mamba.out_proj.weight, std=_OUTPUT_STD)

    def forward(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        return self.mamba(x)

    def scan(self, x: Tensor, state: Any = None) -> tuple[Tensor, Any]:
        from transformers import DynamicCache
        from transformers.utils.versions import require_version

        require_version("transformers>=5.13", "Earlier ones forget Mamba-2's state between pieces.")
        state = DynamicCache(config=self.config) if state is None else state
        return self.mamba(x, state), state


def _output(in_features: int, out_features: int) -> nn.Linear:
    layer = nn.Linear(in_features, out_features, bias=False)
    nn.init.normal_(layer.weight, std=_OUTPUT_STD)
    return layer


def _rotate(x: Tensor, turn: Tensor) -> Tensor:
    pairs = torch.view_as_complex(x.float().unflatten(-1, (-1, 2)))
    return torch.view_as_real(pairs * turn).flatten(-2).to(x.dtype)
