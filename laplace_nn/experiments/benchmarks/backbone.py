"""The network around a mixer, which is the same for ours and for every peer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from laplace_nn.core import checks

MakeMixer = Callable[[int], nn.Module]  # from the width

_STD = 0.02  # of the weights at the start, as in GPT-2


class Backbone(nn.Module):
    """Pre-norm residual layers, each a mixer and an MLP of `hidden` units, then a norm.

    With `hidden=0` there are no MLPs. A mixer keeps its own initialisation. With `gain`, each
    feature of its output has a learned factor that starts there, so that on small data the mixer
    comes in only as far as it helps.
    """

    def __init__(
        self,
        mixer: MakeMixer,
        width: int,
        layers: int,
        hidden: int,
        dropout: float = 0.0,
        last_norm: bool = True,
        gain: float | None = None,
    ) -> None:
        super().__init__()
        self.width, layers = checks.count("width", width), checks.count("layers", layers)
        self.layers = nn.ModuleList(
            _Layer(mixer(width), width, hidden, dropout, layers, gain) for _ in range(layers)
        )
        self.norm = nn.LayerNorm(width, bias=False) if last_norm else nn.Identity()

    def forward(self, x: Tensor, dt: Tensor | float | None = None) -> Tensor:
        for layer in self.layers:
            x = layer(x, dt)
        return self.norm(x)

    def scan(self, x: Tensor, states: list[Any] | None) -> tuple[Tensor, list[Any]]:
        """`forward` on the next piece of a sequence, for mixers that have a state."""
        layers: Any = self.layers
        after = []
        for layer, state in zip(layers, states or [None] * len(layers), strict=True):
            mixed, state = layer.mixer.scan(layer.norm(x), state)
            x = layer.finish(x, mixed)
            after.append(state)
        return self.norm(x), after


class LanguageModel(nn.Module):
    """Tokens `[B,T]` to the logits of the next, with one matrix for the way in and out."""

    def __init__(self, vocabulary: int, mixer: MakeMixer, backbone: dict[str, Any]) -> None:
        super().__init__()
        self.backbone = Backbone(mixer, **backbone)
        self.embedding = nn.Embedding(vocabulary, self.backbone.width)
        nn.init.normal_(self.embedding.weight, std=_STD)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.backbone(self.embedding(tokens)) @ self.embedding.weight.T

    def last(self, tokens: Tensor, piece: int) -> Tensor:
        """The logits after the last token. Mixers with a state read `piece` steps at a time."""
        if tokens.shape[1] <= piece or not hasattr(self.backbone.layers[0].mixer, "scan"):
            return self(tokens)[:, -1]
        states = None
        for part in tokens.split(piece, 1):
            y, states = self.backbone.scan(self.embedding(part), states)
        return y[:, -1] @ self.embedding.weight.T


class _Layer(nn.Module):
    def __init__(
        self,
        mixer: nn.Module,
        width: int,
        hidden: int,
        dropout: float,
        layers: int,
        gain: float | None,
    ) -> None:
        super().__init__()
        self.norm, self.mixer = nn.LayerNorm(width, bias=False), mixer
        self.dropout = nn.Dropout(dropout)
        self.gain = self.mlp = None
        if gain is not None:
            self.gain = nn.Parameter(torch.full((width,), checks.finite("gain", gain)))
        if hidden:
            up = nn.Linear(width, checks.count("hidden", hidden), bias=False)
            down = nn.Linear(hidden, width, bias=False)
            nn.init.normal_(up.weight, std=_STD)
            nn.init.normal_(down.weight, std=_STD / (2 * layers) ** 0.5)
            self.mlp = nn.Sequential(nn.LayerNorm(width, bias=False), up, nn.GELU(), down)

    def forward(self, x: Tensor, dt: Tensor | float | None) -> Tensor:
        return self.finish(x, self.mixer(self.norm(x), dt=dt))

    def finish(self, x: Tensor, mixed: Tensor) -> Tensor:
        x = x + self.dropout(mixed if self.gain is None else mixed * self.gain)
        return x if self.mlp is None else x + self.dropout(self.mlp(x))
