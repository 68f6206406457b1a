"""Networks that give one label to a sequence of events."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from laplace_nn.core import checks
from laplace_nn.experiments.benchmarks.backbone import Backbone, MakeMixer


class EventClassifier(nn.Module):
    """Embeds each event with its time, mixes, and reads the mean and the last of the outputs.

    A mixer that cannot read its gaps is told the time by sines and cosines of the gap and of the
    time elapsed, at `periods` (shortest, longest, count). With `periods=None` only `dt` tells it.
    With `duration`, every sequence is first retimed to last that long, so that no clock matters.

    For small data, `feature_dropout` hides an input feature from a whole sequence, and with
    `answer_dropout` the outputs pass through a GELU and dropout, as an MLP's hidden units do.
    """

    periods: Tensor

    def __init__(
        self,
        features: int,
        classes: int,
        mixer: MakeMixer,
        backbone: dict[str, Any],
        periods: tuple[float, float, int] | None,
        feature_dropout: float = 0.0,
        answer_dropout: float = 0.0,
        duration: float | None = None,
    ) -> None:
        super().__init__()
        self.duration = None if duration is None else checks.positive("duration", duration)
        shortest, longest, count = periods or (1, 1, 0)
        low, high = (math.log10(checks.positive("a period", end)) for end in (shortest, longest))
        self.register_buffer("periods", torch.logspace(low, high, count), persistent=False)
        self.backbone = Backbone(mixer, **backbone)
        self.dropout = nn.Dropout1d(feature_dropout)
        self.embed = nn.Linear(features + 4 * count, self.backbone.width)
        inner = [nn.GELU(), nn.Dropout(answer_dropout)] if answer_dropout else []
        self.answer = nn.Sequential(*inner, nn.Linear(2 * self.backbone.width, classes))

    def forward(self, x: Tensor, dt: Tensor) -> Tensor:
        """Logits `[B,classes]` from `x [B,T,features]`. `dt [B,T]` is 0 after a row's end."""
        if self.duration is not None:
            dt = dt * (self.duration / dt.sum(1, keepdim=True))
        times = torch.stack([dt, dt.cumsum(1)], -1)
        angles = (2 * math.pi * times[..., None] / self.periods).flatten(2)
        events = torch.cat([self.dropout(x.mT).mT, angles.sin(), angles.cos()], -1)
        y = self.backbone(self.embed(events), dt)
        real = dt > 0
        lengths = real.sum(1)
        mean = (y * real[..., None]).sum(1) / lengths[:, None]
        last = y[torch.arange(len(y), device=y.device), lengths - 1]
        return self.answer(torch.cat([mean, last], -1))


class SummaryClassifier(nn.Module):
    """The simple baselines, on a summary of fixed size: logistic regression, or an MLP."""

    def __init__(self, features: int, classes: int, hidden: int = 0, dropout: float = 0.0) -> None:
        super().__init__()
        inner = [nn.Linear(features, hidden), nn.GELU(), nn.Dropout(dropout)] if hidden else []
        self.layers = nn.Sequential(*inner, nn.Linear(hidden or features, classes))

    def forward(self, summary: Tensor) -> Tensor:
        return self.layers(summary)
