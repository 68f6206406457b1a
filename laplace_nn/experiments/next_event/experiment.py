"""Score every event but a sequence's first by the log-likelihood of its kind and its wait."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from laplace_nn.core import checks
from laplace_nn.events.options import READING, respelled_errors
from laplace_nn.experiments.benchmarks.recipe import Benchmark
from laplace_nn.experiments.next_event.data import Dataset, load
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.training.fit import fit
from laplace_nn.experiments.training.learner import Batch, Batches, generator

_ROWS = 64  # in a batch that is only evaluated


class NextEvents(Benchmark):
    metric, mode = "log_likelihood", "max"

    def __init__(self, dataset: Dataset, network: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__(network, settings)
        self.splits, step = dataset.splits, settings["data"]["resolution"]
        self.rounding = (
            {} if step is None else {"resolution": checks.positive("data.resolution", step)}
        )
        if self.rounding and "LogNormalHead" in settings["network"]["head"]["_target_"]:
            raise ValueError("the log-normal head takes no data.resolution")

    def training_batch(self, step: int) -> Batch:
        size = len(self.splits["train"][0])
        number, place = divmod(step, max(1, size // self.batch_size))
        order = torch.randperm(size, generator=generator("train", self.settings["seed"], number))
        return self._batch_of("train", order[place * self.batch_size :][: self.batch_size])

    def validation_batches(self) -> Iterator[Batch]:
        return self._batches("validation")

    def test_sets(self) -> dict[str, Batches]:
        return {self.metric: partial(self._batches, "test")}

    def measure(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """For each event, and not each sequence."""
        events, gaps, lengths = batch
        future = self.network(events[:, :-1], gaps[:, :-1])
        scores = future.log_prob(events[:, 1:], gaps[:, 1:], **self.rounding)
        scores = scores[torch.arange(1, events.shape[1], device=events.device) < lengths[:, None]]
        return -scores, scores

    def _batches(self, split: str) -> Iterator[Batch]:
        order = self.splits[split][2].argsort(stable=True)
        return (self._batch_of(split, rows) for rows in order.split(_ROWS))

    def _batch_of(self, split: str, rows: Tensor) -> Batch:
        events, gaps, lengths = (part[rows] for part in self.splits[split])
        return events[:, : lengths.max()], gaps[:, : lengths.max()], lengths


def next_event(run: Run) -> Results:
    data = run.cfg.data
    with respelled_errors(lambda key, value: f"data.{key}" + (f"={value}" if value else "")):
        options = {key: data[key] for key in READING if data.get(key) is not None}
        dataset = load(Path(str(data.root)).expanduser(), data.window, options)
    return fit(
        run,
        partial(NextEvents, dataset),
        **{k: v for k, v in dataset._asdict().items() if k != "splits"},
    )
