"""`experiment=induction`: say what followed the cue, however long ago (Gu and Dao, 2023)."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from laplace_nn.core import checks
from laplace_nn.experiments.benchmarks.backbone import LanguageModel
from laplace_nn.experiments.benchmarks.recipe import Benchmark
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.training.fit import fit
from laplace_nn.experiments.training.learner import Batch, Batches, generator

VOCABULARY = 16
CUE = 0
_PIECE = 1024  # steps that a mixer with a state reads at once
_ROWS = 8  # in a batch that is only evaluated


def draw(count: int, length: int, random: torch.Generator) -> Batch:
    """Random tokens `[B,T]`, with the cue once anywhere and once at the end, and the answers."""
    tokens = torch.randint(CUE + 1, VOCABULARY, (count, length), generator=random)
    place = torch.randint(length - 2, (count, 1), generator=random)
    tokens.scatter_(1, place, CUE)[:, -1] = CUE
    return tokens, tokens.gather(1, place + 1)[:, 0]


class Induction(Benchmark):
    metric, mode = "accuracy", "max"
    network: LanguageModel

    def __init__(self, network: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__(network, settings)
        data = settings["data"]
        self.length = _length("data.length", data["length"])
        self.validation = (
            _length("data.validation_length", data["validation_length"]),
            checks.count("data.validation_size", data["validation_size"]),
        )
        lengths, sizes = data["test_lengths"], data["test_sizes"]
        if len(lengths) > len(sizes):
            raise ValueError("data.test_sizes needs a size for each of data.test_lengths")
        longest = data["test_longest"] or float("inf")
        self.tests = {
            length: checks.count("each of data.test_sizes", size)
            for length, size in zip(lengths, sizes, strict=False)
            if _length("each of data.test_lengths", length) <= longest
        }
        if not self.tests:
            raise ValueError(f"data.test_lengths has no length up to data.test_longest, {longest}")

    def training_batch(self, step: int) -> Batch:
        return draw(self.batch_size, self.length, generator("train", self.settings["seed"], step))

    def validation_batches(self) -> Iterator[Batch]:
        return _held_out("validation", *self.validation)

    def test_sets(self) -> dict[str, Batches]:
        return {str(n): partial(_held_out, "test", n, size) for n, size in self.tests.items()}

    def measure(self, batch: Batch) -> tuple[Tensor, Tensor]:
        tokens, answer = batch
        logits = self.network.last(tokens, tokens.shape[1] if self.training else _PIECE)
        return cross_entropy(logits, answer, reduction="none"), logits.argmax(1) == answer


def _held_out(split: str, length: int, size: int) -> Iterator[Batch]:
    for start in range(0, size, _ROWS):
        yield draw(min(_ROWS, size - start), length, generator(split, length, start))


def _length(name: str, value: Any) -> int:
    if checks.count(name, value) < 3:
        raise ValueError(f"{name} must be at least 3, not {value}")
    checks.fits(f"{name}={value}", 8 * _ROWS * value, torch.device("cpu"), "shorten it")
    return value


def induction(run: Run) -> Results:
    return fit(run, Induction, vocabulary=VOCABULARY)
