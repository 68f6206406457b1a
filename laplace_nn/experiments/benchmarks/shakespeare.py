"""`experiment=shakespeare`: predict the next character, in nanoGPT's setting for a CPU."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from laplace_nn.core import checks
from laplace_nn.experiments import download
from laplace_nn.experiments.benchmarks.recipe import Benchmark
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.training.fit import fit
from laplace_nn.experiments.training.learner import Batch, Batches, generator

_NAMES = ("tiny-shakespeare.txt", "input.txt")
_CHARACTERS = 1_115_394
_TRAINING_SHARE = 0.9
_ROWS = 32  # in a batch that is only evaluated


class Shakespeare(Benchmark):
    """The last tenth of the text tests, and the end of the rest validates."""

    metric, mode = "cross_entropy", "min"

    def __init__(self, network: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__(network, settings)
        data = settings["data"]
        self.context = checks.count("data.context", data["context"])
        held = checks.count("data.validation_size", data["validation_size"])
        tokens = read(data["root"], data["url"])
        cut = int(_TRAINING_SHARE * len(tokens))
        self.texts = {
            "train": tokens[: max(0, cut - held) if data["hold_out"] else cut],
            "validation": tokens[:cut][-held:],
            "test": tokens[cut:],
        }
        for split, text in self.texts.items():
            if len(text) <= self.context:
                raise ValueError(
                    f"the {split} text has {len(text)} characters, "
                    f"too few for data.context={self.context}"
                )

    def training_batch(self, step: int) -> Batch:
        windows = self.texts["train"].unfold(0, self.context + 1, 1)
        random = generator("train", self.settings["seed"], step)
        return (windows[torch.randint(len(windows), (self.batch_size,), generator=random)],)

    def validation_batches(self) -> Iterator[Batch]:
        return self._windows("validation")

    def test_sets(self) -> dict[str, Batches]:
        return {"loss": partial(self._windows, "test")}

    def measure(self, batch: Batch) -> tuple[Tensor, Tensor]:
        (tokens,) = batch
        logits = self.network(tokens[:, :-1])
        losses = cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten(), reduction="none")
        loss = losses.view(len(tokens), -1).mean(1)
        return loss, loss

    def _windows(self, split: str) -> Iterator[Batch]:
        """The text end to end. Each window starts from nothing, as in training."""
        windows = self.texts[split].unfold(0, self.context + 1, self.context)
        return ((rows,) for rows in windows.split(_ROWS))


def read(root: str | None, url: str) -> Tensor:
    """The text, with each character as its place in the sorted alphabet."""
    path = download.locate(root, "shakespeare", partial(_download, url))
    if path.is_dir():
        found = [path / name for name in _NAMES if (path / name).is_file()]
        if not found:
            raise FileNotFoundError(f"{str(path)!r} has no {' or '.join(_NAMES)}")
        path = found[0]
    try:
        text = path.read_text(encoding="utf-8")
    except UnicodeDecodeError as error:
        raise ValueError(f"{str(path)!r} is not UTF-8 text") from error
    if not text:
        raise ValueError(f"{str(path)!r} is empty")
    places = {character: place for place, character in enumerate(sorted(set(text)))}
    return torch.tensor([places[character] for character in text])


def _download(url: str, folder: Path) -> None:
    content = download.fetch(url)
    if len(content) != _CHARACTERS:
        raise ValueError(f"{url} has {len(content):,} bytes, and the text has {_CHARACTERS:,}")
    (folder / _NAMES[0]).write_bytes(content)


def shakespeare(run: Run) -> Results:
    data = run.cfg.data
    if data.hold_out is None:
        data.hold_out = not run.cfg.test
    vocabulary = int(read(data.root, data.url).max()) + 1
    return fit(run, Shakespeare, vocabulary=vocabulary)
