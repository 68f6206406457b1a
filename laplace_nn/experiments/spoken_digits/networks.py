"""Classifiers that differ only in how they look back in time."""

from typing import Any

import torch
from torch import Tensor, nn

from laplace_nn.core.timescales import Timescales
from laplace_nn.experiments.benchmarks.backbone import Backbone
from laplace_nn.experiments.signals.networks import without_timeline
from laplace_nn.experiments.spoken_digits.features import BANDS
from laplace_nn.layers.scale_invariant_block import ScaleInvariantBlock
from laplace_nn.layers.signal_mixer import SignalMixer


class Classifier(nn.Module):
    """Features of each frame, a causal `body`, the mean over the recording, and ten logits."""

    def __init__(self, features: int, body: nn.Module, width: int) -> None:
        super().__init__()
        self.frame = nn.Sequential(nn.Linear(BANDS, features), nn.LayerNorm(features), nn.GELU())
        self.body = body
        self.digit = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 10))

    def forward(self, x: Tensor, lengths: Tensor, dt: float | None = None) -> Tensor:
        """`x` `[B,T,BANDS]` is padded at the end, where a causal body cannot see it. `dt` is the
        time between frames, if it is not that of training."""
        real = torch.arange(x.shape[1], device=x.device) < lengths[:, None]
        y = self.mix(self.frame(x), dt)
        return self.digit((y * real[..., None]).sum(1) / lengths[:, None])

    def mix(self, x: Tensor, dt: float | None) -> Tensor:
        """A body that counts steps gets its input interpolated to the rate of training."""
        if dt is None:
            return self.body(x)
        steps = torch.arange(x.shape[1], device=x.device) * dt
        wanted = torch.arange(int(steps[-1]) + 1, device=x.device) / dt
        before, after = wanted.long(), wanted.ceil().long().clamp(max=x.shape[1] - 1)
        y = self.body(x[:, before].lerp(x[:, after], wanted.frac()[:, None]))
        return y[:, steps.long()]


class Signal(Classifier):
    """The backbone of `experiment=signals`, with `SignalMixer`s at their defaults."""

    def __init__(self, backbone: dict[str, Any], timeline: bool = True) -> None:
        body = Backbone(SignalMixer if timeline else without_timeline, **backbone, last_norm=False)
        super().__init__(body.width, body, body.width)

    def mix(self, x: Tensor, dt: float | None) -> Tensor:
        return self.body(x, dt)


class ScaleInvariant(Classifier):
    """`ScaleInvariantBlock`s. The test widens them to `test_taus`, one range for every speed."""

    def __init__(
        self,
        features: int,
        widths: list[int],
        scales: dict[str, Any],
        test_taus: list[float] | None,
        **filters: Any,
    ) -> None:
        layers: list[nn.Module] = []
        for before, after in zip([features, *widths], widths, strict=False):
            block = ScaleInvariantBlock(before, after, Timescales(**scales), **filters)
            layers += [block, nn.LayerNorm(after), nn.GELU()]
        super().__init__(features, nn.Sequential(*layers), widths[-1])
        self.test_taus = test_taus

    def mix(self, x: Tensor, dt: float | None) -> Tensor:
        for layer in self.body.children():
            x = layer(x, dt) if isinstance(layer, ScaleInvariantBlock) else layer(x)
        return x

    def widen(self) -> None:
        for block in self.body.children():
            if self.test_taus and isinstance(block, ScaleInvariantBlock):
                block.widen(*self.test_taus)


class TCN(Classifier):
    """Residual causal convolutions whose dilation doubles (Bai et al., 2018)."""

    def __init__(self, width: int, layers: int, kernel_size: int) -> None:
        stack = (_Dilated(width, kernel_size, 2**layer) for layer in range(layers))
        super().__init__(width, nn.Sequential(*stack), width)


class LSTM(Classifier):
    def __init__(self, features: int, width: int) -> None:
        super().__init__(features, _Recurrent(features, width), width)


class _Dilated(nn.Module):
    def __init__(self, width: int, kernel_size: int, dilation: int) -> None:
        super().__init__()
        self.convolve = nn.Sequential(
            nn.ZeroPad1d(((kernel_size - 1) * dilation, 0)),
            nn.Conv1d(width, width, kernel_size, dilation=dilation),
        )
        self.finish = nn.Sequential(nn.LayerNorm(width), nn.GELU())

    def forward(self, x: Tensor) -> Tensor:
        return x + self.finish(self.convolve(x.mT).mT)


class _Recurrent(nn.Module):
    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(features, width, batch_first=True)
        with torch.no_grad():
            self.lstm.get_parameter("bias_ih_l0")[width : 2 * width] += 1  # start by remembering

    def forward(self, x: Tensor) -> Tensor:
        return self.lstm(x)[0]
