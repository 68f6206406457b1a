"""`experiment=event_mnist`: name a digit from its changes of pixel (Lechner and Hasani, 2020)."""

import gzip
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from laplace_nn.core import checks
from laplace_nn.experiments import download
from laplace_nn.experiments.benchmarks.irregular import Examples, Irregular, pack, reads_summaries
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.training.fit import fit
from laplace_nn.experiments.training.learner import Batch, Batches, generator

PIXELS, DIGITS = 28 * 28, 10
FILES = {
    split: (f"{prefix}-images-idx3-ubyte", f"{prefix}-labels-idx1-ubyte")
    for split, prefix in (("train", "train"), ("test", "t10k"))
}
_THRESHOLD = 128
_SMOOTHING = 0.1


class EventMNIST(Irregular):
    """The last `data.validation_size` training digits validate, and are not trained on."""

    metric, mode = "accuracy", "max"

    def __init__(self, network: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__(network, settings)
        data = settings["data"]
        self.clocks = [checks.positive("each of data.test_clocks", c) for c in data["test_clocks"]]
        self.folder = download.locate(data["root"], "mnist", partial(_download, data["url"]))
        images, labels = read(self.folder, "train")
        held = checks.count("data.validation_size", data["validation_size"])
        if held >= len(labels):
            raise ValueError(f"data.validation_size leaves none of the {len(labels)} digits")
        self.training_set = self._examples(*events(images[:-held]), labels[:-held])
        self.validation_set = self._examples(*events(images[-held:]), labels[-held:])

    def test_sets(self) -> dict[str, Batches]:
        clocks = {f"clock_{c:g}x": partial(self._test, clock=c) for c in self.clocks}
        return {"accuracy": self._test, "half_dropped": partial(self._test, drop=0.5), **clocks}

    def measure(self, batch: Batch) -> tuple[Tensor, Tensor]:
        logits, digits = self.network(*batch[:-1]), batch[-1]
        loss = cross_entropy(logits, digits, reduction="none", label_smoothing=_SMOOTHING)
        return loss, logits.argmax(1) == digits

    def _test(self, drop: float = 0.0, clock: float = 1.0) -> Iterator[Batch]:
        images, labels = read(self.folder, "test")
        x, dt = events(images, drop)
        yield from self._examples(x, clock * dt, labels).batches()

    def _examples(self, x: Tensor, dt: Tensor, labels: Tensor) -> Examples:
        if not reads_summaries(self.settings["network"]):
            return Examples(x, dt, labels)
        return Examples(redraw(x, dt), None, labels)


def events(images: Tensor, drop: float = 0.0) -> tuple[Tensor, Tensor]:
    """An event at the first pixel and at each change: its value, -1 or 1, `[N,T,1]`, and its gap.

    Each event but the first is lost with the probability `drop`.
    """
    ink = images > _THRESHOLD
    kept = torch.ones_like(ink)
    kept[:, 1:] = ink[:, 1:] != ink[:, :-1]
    if drop:
        kept[:, 1:] &= torch.rand(len(ink), PIXELS - 1, generator=generator("test")) >= drop
    return pack(2 * ink.to(torch.int8)[..., None] - 1, torch.arange(1, PIXELS + 1), kept)


def redraw(x: Tensor, dt: Tensor) -> Tensor:
    """The picture `[N,784]` that the events describe: each value holds until the next event."""
    times = dt.cumsum(1).where(dt > 0, torch.inf)
    ticks = torch.arange(1.0, PIXELS + 1).repeat(len(x), 1)
    latest = torch.searchsorted(times, ticks, right=True).sub_(1).clamp_(min=0)
    return x[..., 0].gather(1, latest) > 0


def read(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    """The images `[N,784]` and labels of a split, from IDX files, packed or not."""
    images, labels = (_read_idx(_find(folder, name)) for name in FILES[split])
    if images.shape[1:] != (28, 28) or labels.shape != images.shape[:1] or labels.max() >= DIGITS:
        raise ValueError(f"{str(folder)!r} does not hold one digit's label for each 28 x 28 image")
    return images.flatten(1), labels.long()


def _find(folder: Path, name: str) -> Path:
    for place in (".", "raw", "MNIST/raw", "mnist/MNIST/raw"):
        for ending in ("", ".gz"):
            if (path := folder / place / (name + ending)).is_file():
                return path
    raise FileNotFoundError(f"{str(folder)!r} has no {name}, nor has MNIST/raw in it")


def _read_idx(path: Path) -> Tensor:
    problem = f"{str(path)!r} is not a whole IDX file of bytes"
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            kind, axes = struct.unpack(">3sB", file.read(4))
            shape = struct.unpack(f">{axes}I", file.read(4 * axes))
            content = bytearray(file.read(download.LARGEST))
    except (struct.error, gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(problem) from error
    if kind != b"\0\0\x08" or not content or len(content) != math.prod(shape):
        raise ValueError(problem)
    return torch.frombuffer(content, dtype=torch.uint8).view(shape)


def _download(url: str, folder: Path) -> None:
    for split, names in FILES.items():
        for name in names:
            (folder / f"{name}.gz").write_bytes(download.fetch(f"{url.rstrip('/')}/{name}.gz"))
        read(folder, split)


def event_mnist(run: Run) -> Results:
    model = run.cfg.models.get(run.cfg.model, {})
    features = PIXELS if reads_summaries(model) else 1
    return fit(run, EventMNIST, ("network.mixer.events",), features=features, classes=DIGITS)
