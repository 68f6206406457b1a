"""A task whose examples are drawn at random, and never twice."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from laplace_nn.core import checks
from laplace_nn.experiments.training.learner import Batch, Learner, generator

_ROWS = 100  # in a batch that is only evaluated


class SyntheticLearner(Learner):
    """Every seed has training examples of its own, and all share the held-out ones."""

    def __init__(self, network: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__(network, settings)
        self.sizes = {
            split: checks.count(f"data.{split}_size", settings["data"][f"{split}_size"])
            for split in ("validation", "test")
        }

    @abstractmethod
    def draw(self, count: int, random: torch.Generator) -> Batch:
        """`count` new examples."""

    def training_batch(self, step: int) -> Batch:
        return self.draw(self.batch_size, generator("train", self.settings["seed"], step))

    def validation_batches(self) -> Iterator[Batch]:
        return self.held_out("validation")

    def held_out(self, split: str, **condition: Any) -> Iterator[Batch]:
        for start in range(0, self.sizes[split], _ROWS):
            count = min(_ROWS, self.sizes[split] - start)
            yield self.draw(count, generator(split, start), **condition)
