"""The LightningModule under every trained experiment.

A batch follows from the seed and its number alone, and each process takes its share of the rows.
So neither a restart nor the number of processes changes what the model sees.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import DataLoader, IterableDataset
from torchmetrics import MeanMetric

from laplace_nn.core import checks

Batch = tuple[Tensor, ...]  # each `[B,...]`
Batches = Callable[[], Iterator[Batch]]

_WARM_UP = 0.05  # of all steps
_SPLITS = ("train", "validation", "test")


def generator(split: str, *numbers: int) -> torch.Generator:
    """Random numbers that belong to this split and these numbers only."""
    entropy = np.random.SeedSequence([_SPLITS.index(split), *numbers])
    return torch.Generator().manual_seed(int(entropy.generate_state(1, np.uint64)[0]))


class Learner(LightningModule, ABC):
    """Trains `network` with AdamW, a linear warm-up and a cosine decay.

    `settings` is the run's config as plain values: `seed`, `model`, `network`, `data`, `training`.
    """

    metric: ClassVar[str]  # the name of the second result of `measure`
    mode: ClassVar[str]  # whether its "min" or its "max" is best

    def __init__(self, network: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__()
        self.network, self.settings = network, settings
        training = settings["training"]
        self.epochs, self.steps_per_epoch, self.batch_size = (
            checks.count(f"training.{name}", training[name])
            for name in ("epochs", "steps_per_epoch", "batch_size")
        )
        self.learning_rate = checks.positive("training.learning_rate", training["learning_rate"])
        self.history: list[dict[str, float]] = []  # one entry for each epoch
        self.cpu_seconds = 0.0  # of this process, in training and not in validation
        self.scores: dict[str, MeanMetric] = {}
        self.tested: dict[str, float] = {}
        self._losses: list[Tensor] = []

    @abstractmethod
    def training_batch(self, step: int) -> Batch:
        """The `batch_size` examples of this step."""

    @abstractmethod
    def validation_batches(self) -> Iterator[Batch]:
        """The examples that choose the best epoch."""

    @abstractmethod
    def test_sets(self) -> dict[str, Batches]:
        """The held-out examples, under each condition."""

    @abstractmethod
    def measure(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The loss and the metric of each example, both `[B]`."""

    def train_dataloader(self) -> DataLoader[Batch]:
        if self.batch_size % self.trainer.world_size:
            raise ValueError(
                f"training.batch_size={self.batch_size} must be a multiple of the number of "
                f"processes, {self.trainer.world_size}"
            )

        def epoch() -> Iterator[Batch]:
            first = len(self.history) * self.steps_per_epoch
            return map(self.training_batch, range(first, first + self.steps_per_epoch))

        return self._loader(epoch)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self.validation_batches)

    def test_dataloader(self) -> list[DataLoader[Batch]]:
        return [self._loader(batches) for batches in self.test_sets().values()]

    def _loader(self, batches: Batches) -> DataLoader[Batch]:
        share = _Share(batches, self.global_rank, self.trainer.world_size)
        return DataLoader(share, batch_size=None, collate_fn=tuple)

    def configure_optimizers(self) -> Any:
        decay = self.settings["training"]["weight_decay"]
        optimizer = torch.optim.AdamW(
            self.parameters(), self.learning_rate, weight_decay=decay, foreach=True
        )
        schedule = LambdaLR(optimizer, partial(_pace, total=self.epochs * self.steps_per_epoch))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_train_epoch_start(self) -> None:
        self._started = time.process_time()

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.measure(batch)[0].mean()
        self._losses.append(loss.detach())
        return loss

    def on_validation_epoch_start(self) -> None:
        if self._losses:
            self.cpu_seconds += time.process_time() - self._started
            if not (loss := self._mean_loss()).isfinite():
                raise ValueError(f"the training loss became {loss}; lower training.learning_rate")
        self._open_scores(["validation"])

    def validation_step(self, batch: Batch) -> None:
        self._score("validation", batch)

    def on_validation_epoch_end(self) -> None:
        self.log(f"validation/{self.metric}", self.scores["validation"].compute(), sync_dist=True)

    def on_train_epoch_end(self) -> None:
        loss = self._mean_loss()
        self._losses.clear()
        self.log("train/loss", loss, sync_dist=True)
        score = float(self.scores["validation"].compute())
        record = {"step": self.global_step, "cpu_seconds": self.cpu_seconds, "loss": float(loss)}
        self.history.append(record | {self.metric: score})
        self.print(
            f"epoch {len(self.history)}/{self.epochs}: loss {loss:.4g}, "
            f"validation {self.metric} {score:.4g}",
            flush=True,
        )

    def on_test_epoch_start(self) -> None:
        self._open_scores(list(self.test_sets()))

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(list(self.scores)[dataloader_idx], batch)

    def on_test_epoch_end(self) -> None:
        self.tested = {name: float(score.compute()) for name, score in self.scores.items()}

    def _mean_loss(self) -> Tensor:
        return self.trainer.strategy.reduce(torch.stack(self._losses).mean())

    def _open_scores(self, names: list[str]) -> None:
        """Sums and counts, so that processes with unequal shares still give the true mean."""
        self.scores = {name: MeanMetric("error").to(self.device) for name in names}

    def _score(self, name: str, batch: Batch) -> None:
        values = self.measure(batch)[1] if len(batch[0]) else torch.empty(0, device=self.device)
        self.scores[name].update(values.float())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(settings=self.settings, history=self.history)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]
        self.cpu_seconds = self.history[-1]["cpu_seconds"]


class _Share(IterableDataset[Batch]):
    """One process's rows of every batch. No row is repeated to make the shares equal."""

    def __init__(self, batches: Batches, rank: int, processes: int) -> None:
        self.batches, self.rows = batches, slice(rank, None, processes)

    def __iter__(self) -> Iterator[Batch]:
        return (tuple(part[self.rows] for part in batch) for batch in self.batches())


def _pace(step: int, total: int) -> float:
    return min(1, (step + 1) / (_WARM_UP * total)) * (1 + math.cos(math.pi * step / total)) / 2
