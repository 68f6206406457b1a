"""Ways to hold a history of events, and heads that say what comes next."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, one_hot, pad

from laplace_nn import LaplaceEncoder, Timescales
from laplace_nn.experiments.benchmarks.backbone import Backbone, MakeMixer
from laplace_nn.ops.mixer import gap_code

_NEARLY_TIED = 1e-4  # in typical gaps


class Predictor(nn.Module):
    """Embeds each event, mixes, and hands every step's features to the `head`.

    Args:
        gap_features: add the gap as `LaplaceMixer(events=True)` reads it, for layers that cannot.
        transform: add `log(1 + F(s))` of each kind of event, at one rate for each octave.
    """

    coarse: Tensor
    fine: Tensor

    def __init__(
        self,
        n_events: int,
        shortest: float,
        typical: float,
        longest: float,
        mixer: MakeMixer,
        head: Callable[..., nn.Module],
        backbone: dict[str, Any],
        gap_features: bool = False,
        transform: bool = False,
    ) -> None:
        super().__init__()
        self.backbone, self.typical = Backbone(mixer, **backbone), typical
        width = self.backbone.width
        self.embed, self.head = (
            nn.Embedding(n_events, width),
            head(width, n_events, shortest, longest),
        )
        self.gaps = nn.Linear(2 * gap_code.SIZE, width, bias=False) if gap_features else None
        for name, rates in zip(("coarse", "fine"), gap_code.design(), strict=True):
            self.register_buffer(name, rates.float(), persistent=False)
        for name, weight in self.backbone.named_parameters():
            if "gap_proj" in name:  # as small as `gaps` starts, which suits little data
                nn.init.normal_(weight, std=0.04)
        self.second_gap = not all(
            isinstance(layer.mixer, NoMixer) for layer in self.backbone.layers
        )
        self.past = _Past(n_events, width) if transform else None

    def forward(self, events: Tensor, gaps: Tensor) -> Any:
        """The future after each of `events` `[B,T]`. Padding comes last, where it is never seen."""
        x, steps = self.embed(events), gaps / self.typical
        if self.gaps is not None:
            ages = torch.stack([steps, steps + pad(steps, (1, -1)) * self.second_gap], 2)
            x = x + self.gaps(gap_code.read(ages, self.coarse, self.fine).flatten(2))
        if self.past is not None:
            x = x + self.past(events, steps)
        return self.head(self.backbone(x, steps))


class NoMixer(nn.Module):
    """Sees no other step."""

    def __init__(self, d_model: int) -> None:
        super().__init__()

    def forward(self, x: Tensor, dt: Tensor) -> Tensor:
        return torch.zeros_like(x)


class _Past(nn.Module):
    def __init__(self, n_events: int, width: int) -> None:
        super().__init__()
        self.n_events, self.encoder = n_events, LaplaceEncoder(Timescales(1, 256, 9, order=1), 0.5)
        self.project = nn.Linear(9 * n_events, width)

    def forward(self, events: Tensor, steps: Tensor) -> Tensor:
        # The layer takes a sample for a pulse of area x * dt, and an event has area 1.
        steps = steps.clamp(min=_NEARLY_TIED)
        state = self.encoder(one_hot(events, self.n_events) / steps[..., None], steps)
        return self.project(self.encoder.transform(state).flatten(2).log1p())


class LogNormalHead(nn.Module):
    """A mixture of log-normals (Shchur et al., 2020), conditioned on the event as ours is."""

    def __init__(
        self, d_model: int, n_events: int, shortest: float, longest: float, parts: int = 16
    ) -> None:
        super().__init__()
        self.what, self.context = nn.Linear(d_model, n_events), nn.Linear(d_model, d_model)
        self.kinds, self.when = nn.Embedding(n_events, d_model), nn.Linear(d_model, 3 * parts)
        self.usual, self.shortest = nn.Embedding(n_events, 3 * parts), shortest
        nn.init.normal_(self.kinds.weight, std=0.5)
        nn.init.zeros_(self.usual.weight)
        nn.init.normal_(self.when.weight, std=0.3 / math.sqrt(d_model))
        means = torch.linspace(math.log(shortest), math.log(longest), parts)
        self.when.bias.data = torch.cat([torch.zeros(parts), means, torch.full((parts,), -0.7)])

    def forward(self, h: Tensor) -> "_LogNormals":
        return _LogNormals(self, h)


class _LogNormals(NamedTuple):
    head: LogNormalHead
    h: Tensor

    def log_prob(self, event: Tensor, wait: Tensor) -> Tensor:
        head = self.head
        parts = head.when(gelu(head.context(self.h) + head.kinds(event))) + head.usual(event)
        weights, means, log_widths = parts.chunk(3, -1)
        time = wait.clamp(min=head.shortest / 4).log()[..., None]  # it has no density at 0
        normal = (
            -(((time - means) / log_widths.exp()) ** 2 + math.log(2 * math.pi)) / 2 - log_widths
        )
        what = head.what(self.h).log_softmax(-1).gather(-1, event[..., None])[..., 0]
        return what + (weights.log_softmax(-1) + normal - time).logsumexp(-1)
