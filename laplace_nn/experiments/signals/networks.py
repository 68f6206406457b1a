"""The classifier around every layer, and the plain remedies for another rate or pace."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from laplace_nn.experiments.benchmarks.backbone import Backbone, MakeMixer
from laplace_nn.experiments.signals.sampling import Condition, resample
from laplace_nn.layers.signal_mixer import SignalMixer


def mean_over_time(y: Tensor, dt: Tensor) -> Tensor:
    """Of `y` `[B,T,N]`, by the trapezoid rule. Padding has a `dt` of 0."""
    weights = dt + pad(dt[:, 1:], (0, 1))
    return (y * weights[..., None]).sum(1) / weights.sum(1, keepdim=True)


class SignalClassifier(nn.Module):
    """Embeds each sample, mixes, and reads the mean over time.

    Args:
        gap_feature: add the gap's logarithm to the input, for layers that take no `dt`.
        resampled: first interpolate the input to the rate of training.
        augmented: train each example at a random rate or pace, or with samples dropped.
    """

    def __init__(
        self,
        features: int,
        classes: int,
        mixer: MakeMixer,
        backbone: dict[str, Any],
        gap_feature: bool = False,
        resampled: bool = False,
        augmented: bool = False,
    ) -> None:
        super().__init__()
        self.gap_feature, self.resampled, self.augmented = gap_feature, resampled, augmented
        self.backbone = Backbone(mixer, **backbone)
        self.embed = nn.Linear(features + gap_feature, self.backbone.width)
        self.answer = nn.Linear(self.backbone.width, classes)

    def forward(self, x: Tensor, dt: Tensor) -> Tensor:
        """Logits `[B,classes]` from `x [B,T,features]`. `dt [B,T]` is 0 after a row's end."""
        if self.augmented and self.training:
            x, dt = resample(x, dt, [_any_condition() for _ in x])
        if self.resampled and not ((dt == 1) | (dt == 0)).all():
            x, dt = resample(x, dt, [Condition()] * len(x))
        if self.gap_feature:
            x = torch.cat([x, dt.where(dt > 0, 1).log()[..., None]], 2)
        return self.answer(mean_over_time(self.backbone(self.embed(x), dt), dt))


def _any_condition() -> Condition:
    """From the whole range of the default tests."""
    kind, share = torch.rand(2).tolist()
    choices = [
        {"rate": 2 ** (3 * share - 2)},
        {"pace": 2 ** (4 * share - 2)},
        {"dropped": 0.7 * share},
    ]
    return Condition(**choices[int(3 * kind)])


def without_timeline(d_model: int) -> SignalMixer:
    """No pattern ever responds, so each sample is seen by itself."""
    layer = SignalMixer(d_model)
    nn.init.zeros_(layer.filters).requires_grad_(False)
    return layer
