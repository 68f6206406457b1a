"""Write a `Learner`'s checkpoints, read them, and check that they belong to a run."""

import math
import pickle
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint

from laplace_nn.experiments import termination
from laplace_nn.experiments.runner import Run

_FREE = {"data.root", "data.speeds", "data.stretches"}


class Keeper(Checkpoint):
    """Writes `best.ckpt` with the weights to test, and `last.ckpt` after each epoch and on SIGTERM.

    `ModelCheckpoint` remembers the best epoch only while the folder keeps its path. Here it
    follows from the history, so a run can be moved before it resumes.
    """

    def __init__(self, run: Run) -> None:
        self.run, self.signalled = run, False
        self._recorded = 0

    @property
    def best(self) -> Path:
        return self.run.folder / "checkpoints/best.ckpt"

    @property
    def last(self) -> Path:
        return self.run.folder / "checkpoints/last.ckpt"

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        termination.on_sigterm(lambda *_: setattr(self, "signalled", True))

    def on_train_batch_end(
        self, trainer: Trainer, learner: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Lightning resumes exactly only from an optimiser step, and one that no validation follows.
        every = (trainer.accumulate_grad_batches, trainer.val_check_batch or math.inf)
        stepped, validating = ((batch_idx + 1) % count == 0 for count in every)
        if stepped and not validating and not trainer.is_last_batch and self._anyone(trainer):
            trainer.save_checkpoint(self.last, weights_only=False)
            self._stop(trainer)

    def on_validation_start(self, trainer: Trainer, learner: Any) -> None:
        self._recorded = len(learner.history)

    def on_validation_end(self, trainer: Trainer, learner: Any) -> None:
        if len(learner.history) > self._recorded and learner.worth_keeping:
            trainer.save_checkpoint(self.best, weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        trainer.save_checkpoint(self.last, weights_only=False)
        if self._anyone(trainer):
            self._stop(trainer)

    def _anyone(self, trainer: Trainer) -> bool:
        """Whether any process got the signal. They must all stop at the same step."""
        return trainer.strategy.reduce_boolean_decision(self.signalled, all=False)

    def _stop(self, trainer: Trainer) -> None:
        if trainer.is_global_zero:
            print(
                f"Stopped by SIGTERM at step {trainer.global_step}, and saved in {self.last}. "
                "Continue with the same output_dir and resume=true.",
                file=sys.stderr,
            )
        termination.stop()


def is_free(name: str) -> bool:
    """Whether training does not depend on a setting, which may so differ from a checkpoint's."""
    last = name.rpartition(".")[2]
    return name in _FREE or last.startswith("test_") or last.endswith("url")


def leaves(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value of nested mappings, under its dotted name."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint file {str(path)!r}")
    problem = f"{str(path)!r} is not a whole checkpoint of a laplace-nn experiment"
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, OSError) as error:
        raise ValueError(problem) from error
    if not isinstance(content, dict) or not {"settings", "history"} <= content.keys():
        raise ValueError(problem)
    return content


def require_same(
    path: Path, saved: dict[str, Any], asked: dict[str, Any], keys: tuple[str, ...]
) -> None:
    """Name the first difference in the settings at or below the dotted `keys`."""
    before, now = dict(leaves(saved)), dict(leaves(asked))
    names = (name for key in keys for name in now | before if f"{name}.".startswith(f"{key}."))
    for name in names:
        if before.get(name) != now.get(name) and not is_free(name):
            shown = name.replace("network", f"models.{asked['model']}", 1)
            raise ValueError(
                f"{str(path)!r} was trained with {shown}={before.get(name)}, "
                f"but this run has {now.get(name)}"
            )
