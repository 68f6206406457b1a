"""What the two benchmarks on events at irregular times share: examples, and batches of them."""

from collections.abc import Container, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from laplace_nn.experiments.benchmarks.recipe import Benchmark
from laplace_nn.experiments.training.learner import Batch, generator

_LENGTH_JITTER = 0.1  # how loosely a batch is sorted by log length, to save padding
_ROWS = 128  # in a batch that is only evaluated


class Examples(NamedTuple):
    x: Tensor  # [N,T,F] events, or [N,F] summaries
    dt: Tensor | None  # [N,T]: the gap before each event, and 0 after the last; None for summaries
    labels: Tensor  # [N]

    def lengths(self) -> Tensor:
        return torch.ones(len(self.x)) if self.dt is None else (self.dt > 0).sum(1)

    def batch(self, rows: Tensor) -> Batch:
        """The network's arguments, without needless padding, and then the labels."""
        if self.dt is None:
            return self.x[rows].float(), self.labels[rows]
        dt = self.dt[rows]
        steps = int((dt > 0).sum(1).max())
        return self.x[rows, :steps].float(), dt[:, :steps], self.labels[rows]

    def batches(self) -> Iterator[Batch]:
        return map(self.batch, self.lengths().argsort(stable=True).split(_ROWS))


def pack(x: Tensor, times: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """The `kept [N,T]` steps of `x [N,T,F]`, moved to the front, and the gaps between them.

    `times`, `[N,T]` or `[T]`, rise from above 0. A step that is left out adds to the next gap.
    """
    lengths = kept.sum(1)
    real = torch.arange(int(lengths.max())) < lengths[:, None]
    packed, when = x.new_zeros(*real.shape, x.shape[2]), torch.zeros(real.shape)
    packed[real], when[real] = x[kept], times.expand_as(kept)[kept].float()
    return packed, when.diff(prepend=torch.zeros(len(when), 1)).where(real, 0)


def reads_summaries(model: Container[str]) -> bool:
    """Whether a model's settings are those of a simple baseline, which has no mixer."""
    return "mixer" not in model


class Irregular(Benchmark):
    """Goes through `training_set` in passes, each in a new order."""

    training_set: Examples
    validation_set: Examples
    _pass: tuple[int, Tensor] | None = None

    def training_batch(self, step: int) -> Batch:
        size = len(self.training_set.labels)
        if self.batch_size > size:
            raise ValueError(f"training.batch_size exceeds the {size} training examples")
        number, place = divmod(step, count := size // self.batch_size)
        if self._pass is None or self._pass[0] != number:
            random = generator("train", self.settings["seed"], number)
            kept = torch.randperm(size, generator=random)[: count * self.batch_size]
            jitter = _LENGTH_JITTER * torch.randn(len(kept), generator=random)
            order = (self.training_set.lengths()[kept].log() + jitter).argsort(stable=True)
            self._pass = (
                number,
                kept[order].view(count, -1)[torch.randperm(count, generator=random)],
            )
        return self.training_set.batch(self._pass[1][place])

    def validation_batches(self) -> Iterator[Batch]:
        return self.validation_set.batches()
