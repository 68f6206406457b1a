"""The LightningModule under every trained experiment.

A batch follows from the seed and its number alone, and each process takes its share of the rows.
So neither a restart nor the number of processes changes what the model sees.
"""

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
from torchmetrics import MeanMetric, Metric

from laplace_nn.core import checks
from laplace_nn.core.schedule import warm_cosine

Batch = tuple[Tensor, ...]  # each `[B,...]`
Batches = Callable[[], Iterator[Batch]]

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
    shaping: ClassVar[tuple[str, ...]] = ()  # settings beside `network` that shape the weights

    def __init__(self, network: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__()
        self.network, self.settings = network, settings
        training = settings["training"]
        self.epochs, self.steps_per_epoch, self.batch_size = (
            checks.count(f"training.{name}", training[name])
            for name in ("epochs", "steps_per_epoch", "batch_size")
        )
        self.learning_rate = checks.positive("training.learning_rate", training["learning_rate"])
        self.keep = training.get("keep", "best")
        if self.keep not in ("best", "last"):
            raise ValueError(f"training.keep must be best or last, not {self.keep!r}")
        self.history: list[dict[str, float]] = []  # one entry for each validation
        self.cpu_seconds = 0.0  # of this process, in training and not in validation
        self.scores: dict[str, Metric] = {}
        self.tested: dict[str, float] = {}
        self._losses: list[Tensor] = []  # since the last validation
        self._epoch = self._batch = 0  # how many are finished, and how many within the next

    @property
    def unscored(self) -> bool:
        """Whether the weights have been trained since they were last validated."""
        return bool(self._losses)

    @property
    def worth_keeping(self) -> bool:
        """Whether the weights of the latest validation are those to test, so far."""
        scores = [entry[self.metric] for entry in self.history]
        return self.keep == "last" or scores[-1] == (max if self.mode == "max" else min)(scores)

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

    def new_score(self, name: str) -> Metric:
        """What gathers the metric of a set's examples.

        Sums and counts, so that processes with unequal shares still give the true mean.
        """
        return MeanMetric("error")

    def train_dataloader(self) -> DataLoader[Batch]:
        if self.batch_size % self.trainer.world_size:
            raise ValueError(
                f"training.batch_size={self.batch_size} must be a multiple of the number of "
                f"processes, {self.trainer.world_size}"
            )

        def epoch() -> Iterator[Batch]:
            first = self._epoch * self.steps_per_epoch
            steps = range(first + self._batch, first + self.steps_per_epoch)
            return map(self.training_batch, steps)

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
        total = self.epochs * self.steps_per_epoch
        schedule = LambdaLR(optimizer, partial(warm_cosine, total=total))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_train_start(self) -> None:
        if self._batch:  # The loader drew a number as it began, which it does not within an epoch.
            torch.set_rng_state(self._random)
        self._start_clock()

    def _start_clock(self) -> None:
        self._started = time.process_time()

    on_train_epoch_start = on_validation_end = _start_clock

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.measure(batch)[0].mean()
        self._losses.append(loss.detach())
        self._batch += 1
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        started, self._started = self._started, time.process_time()
        self.cpu_seconds += self._started - started

    def on_validation_epoch_start(self) -> None:
        if self.unscored:
            self._finite_losses()  # Or the metric would fail, with a message that helps less.
        self._open_scores(["validation"])

    def validation_step(self, batch: Batch) -> None:
        self._score("validation", batch)

    def on_validation_epoch_end(self) -> None:
        score = self.scores["validation"].compute()
        self.log(f"validation/{self.metric}", score, sync_dist=True)
        if not self.unscored or self.trainer.sanity_checking:
            return
        loss = self._finite_losses().mean()
        self._losses.clear()
        if self.trainer.state.fn == "fit":
            self.log("train/loss", loss, sync_dist=True)
        record = {"step": self.global_step, "cpu_seconds": self.cpu_seconds, "loss": float(loss)}
        self.history.append(record | {self.metric: float(score)})
        self.print(
            f"epoch {self._epoch + bool(self._batch)}/{self.epochs}: loss {loss:.4g}, "
            f"validation {self.metric} {float(score):.4g}",
            flush=True,
        )

    def on_train_epoch_end(self) -> None:
        self._epoch, self._batch = self._epoch + 1, 0

    def on_test_epoch_start(self) -> None:
        self._open_scores(list(self.test_sets()))

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score(list(self.scores)[dataloader_idx], batch)

    def on_test_epoch_end(self) -> None:
        self.tested = {name: float(score.compute()) for name, score in self.scores.items()}

    def _finite_losses(self) -> Tensor:
        """Each step's loss since the last validation, over all processes."""
        losses = torch.stack([loss.to(self.device) for loss in self._losses])
        losses = self.trainer.strategy.reduce(losses)
        if not (loss := losses.mean()).isfinite():
            raise ValueError(f"the training loss became {loss}; lower training.learning_rate")
        return losses

    def _open_scores(self, names: list[str]) -> None:
        self.scores = {name: self.new_score(name).to(self.device) for name in names}

    def _score(self, name: str, batch: Batch) -> None:
        values = self.measure(batch)[1] if len(batch[0]) else torch.empty(0, device=self.device)
        self.scores[name].update(values.float())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # This also keeps diverged weights from replacing a good checkpoint.
        losses = list(self._finite_losses().cpu()) if self.unscored else []
        checkpoint.update(settings=self.settings, history=self.history)
        checkpoint["progress"] = {
            "epoch": self._epoch,
            "batch": self._batch,
            "losses": losses,
            "cpu_seconds": self.cpu_seconds,
            "random": torch.get_rng_state(),  # for dropout
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history, saved = checkpoint["history"], progress(checkpoint)
        self._epoch, self._batch = saved["epoch"], saved["batch"]
        self._losses, self.cpu_seconds = saved["losses"], saved["cpu_seconds"]
        self._random = saved.get("random", torch.get_rng_state())
        torch.set_rng_state(self._random)


def progress(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """How far training had come. Version 0.1 saved only at the end of a validated epoch."""
    if "progress" in checkpoint:
        return checkpoint["progress"]
    history = checkpoint["history"]
    return {
        "epoch": len(history),
        "batch": 0,
        "losses": [],
        "cpu_seconds": history[-1]["cpu_seconds"],
    }


class _Share(IterableDataset[Batch]):
    """One process's rows of every batch. No row is repeated to make the shares equal."""

    def __init__(self, batches: Batches, rank: int, processes: int) -> None:
        self.batches, self.rows = batches, slice(rank, None, processes)

    def __iter__(self) -> Iterator[Batch]:
        return (tuple(part[self.rows] for part in batch) for batch in self.batches())
