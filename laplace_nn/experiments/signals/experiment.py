"""Classify signals. Training sees one rate and one pace, and the test many."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from laplace_nn.core import checks
from laplace_nn.experiments.benchmarks.irregular import Examples, Irregular
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.signals.data import Dataset, load, with_backwards
from laplace_nn.experiments.signals.figure import draw
from laplace_nn.experiments.signals.sampling import Condition, padded, sample
from laplace_nn.experiments.training.fit import fit
from laplace_nn.experiments.training.learner import Batch, Batches, generator

_SMOOTHING = 0.1
_FACTORS = (1 / 64, 64)  # of a rate or a pace


class Signals(Irregular):
    metric, mode = "accuracy", "max"

    def __init__(self, dataset: Dataset, network: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__(network, settings)
        self.splits, data = dataset.splits, settings["data"]
        self.stride = checks.positive("data.stride", data["stride"])
        self.conditions = {"accuracy": Condition(), **_conditions(data)}
        self.training_set = self._examples("train", Condition())
        self.validation_set = self._examples("validation", Condition())

    def test_sets(self) -> dict[str, Batches]:
        return {name: partial(self._test, each) for name, each in self.conditions.items()}

    def measure(self, batch: Batch) -> tuple[Tensor, Tensor]:
        logits, labels = self.network(*batch[:-1]), batch[-1]
        loss = cross_entropy(logits, labels, reduction="none", label_smoothing=_SMOOTHING)
        return loss, logits.argmax(1) == labels

    def _test(self, condition: Condition) -> Iterator[Batch]:
        yield from self._examples("test", condition).batches()

    def _examples(self, split: str, condition: Condition) -> Examples:
        signals, random = self.splits[split], generator(split)
        steps = max(float(each.times[-1]) for each in signals) / self.stride
        size = len(signals) * (steps * condition.rate / condition.pace + 1)
        size *= 8 * (signals[0].values.shape[1] + 1)
        checks.fits("the sampled signals", int(size), torch.device("cpu"), "raise data.stride")
        rows = [sample(t / self.stride, values, condition, random) for t, values, _ in signals]
        return Examples(*padded(rows), torch.tensor([each.label for each in signals]))


def _conditions(data: dict[str, Any]) -> dict[str, Condition]:
    def listed(key: str, low: float, high: float) -> list[float]:
        values = data[key]
        if not isinstance(values, list) or not all(
            type(value) in (int, float) and low <= value <= high for value in values
        ):
            raise ValueError(f"data.{key} must list numbers from {low:g} to {high:g}; got {values}")
        return values

    return {
        **{f"rate_{x:g}x": Condition(rate=x) for x in listed("test_rates", *_FACTORS)},
        **{f"dropped_{x:g}": Condition(dropped=x) for x in listed("test_dropped", 0, 1)},
        **{f"pace_{x:g}x": Condition(pace=x) for x in listed("test_paces", *_FACTORS)},
    }


def signals(run: Run) -> Results:
    dataset = load(Path(str(run.cfg.data.root)).expanduser())
    dataset = with_backwards(dataset) if run.cfg.data.backwards else dataset
    # Small problems, of which the archives have many, give all that they have to every step.
    batch = checks.count("training.batch_size", run.cfg.training.batch_size)
    if batch > (count := len(dataset.splits["train"])):
        run.say(f"There are only {count} training signals, so that is the size of a batch.")
        run.cfg.training.batch_size = count
    learner = partial(Signals, dataset)
    results = fit(run, learner, features=dataset.channels, classes=dataset.classes)
    if "test" in results:
        run.figure("signals", draw({results["model"]: [results["test"]]}))
    return results
