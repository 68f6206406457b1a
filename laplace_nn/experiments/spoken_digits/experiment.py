"""Name a spoken digit. Training hears normal speed only."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

from laplace_nn.core import checks
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.spoken_digits import recordings
from laplace_nn.experiments.spoken_digits.features import retime, spectrogram
from laplace_nn.experiments.spoken_digits.networks import ScaleInvariant
from laplace_nn.experiments.style import new_figure
from laplace_nn.experiments.training.fit import fit
from laplace_nn.experiments.training.learner import Batch, Batches, Learner, generator

_SPEEDS = (0.1, 10.0)
_WAYS = {"frames": "Frames taken closer or further apart", "sound": "Sound retimed by FFmpeg"}
_RATE = "rate"  # the frames of another speed, with their true gap
_LENGTH_JITTER = 0.15  # how loosely a batch is sorted by log length, to save padding
_SMOOTHING = 0.1

Example = tuple[Tensor, int]


class SpokenDigits(Learner):
    metric, mode = "accuracy", "max"

    def __init__(self, network: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__(network, settings)
        data = settings["data"]
        self.recordings = recordings.load(recordings.locate(data["root"], data["url"]))
        if self.batch_size > (count := len(self.recordings["train"])):
            raise ValueError(f"training.batch_size exceeds the {count} training recordings")

    @cached_property
    def _examples(self) -> dict[str, list[Example]]:
        return {
            split: [(spectrogram(sound), digit) for sound, digit in self.recordings[split]]
            for split in ("train", "validation")
        }

    def training_batch(self, step: int) -> Batch:
        examples = self._examples["train"]
        count = len(examples) // self.batch_size
        random = generator("train", self.settings["seed"], step // count)
        kept = torch.randperm(len(examples), generator=random)[: count * self.batch_size]
        jitter = _LENGTH_JITTER * torch.randn(len(kept), generator=random)
        batches = kept[(self._log_lengths[kept] + jitter).argsort()].view(count, -1)
        chosen = batches[torch.randperm(count, generator=random)[step % count]]
        return _collate([examples[index] for index in chosen.tolist()])

    @cached_property
    def _log_lengths(self) -> Tensor:
        return torch.tensor([len(sound) for sound, _ in self.recordings["train"]]).log()

    def validation_batches(self) -> Iterator[Batch]:
        return self._by_length(self._examples["validation"])

    def test_sets(self) -> dict[str, Batches]:
        speeds, rates = self.settings["data"]["speeds"], self.settings["data"].get("test_rates", [])
        return {
            **{f"{w}/{x:g}x": partial(self._at_speed, w, x) for w in _WAYS for x in speeds},
            **{f"{_RATE}/{x:g}x": partial(self._at_rate, x) for x in rates},
        }

    def on_test_start(self) -> None:
        if isinstance(self.network, ScaleInvariant):
            self.network.widen()

    def measure(self, batch: Batch) -> tuple[Tensor, Tensor]:
        x, lengths, digits, *gaps = batch
        logits = self.network(x, lengths, *(float(gap[0]) for gap in gaps))
        loss = cross_entropy(logits, digits, reduction="none", label_smoothing=_SMOOTHING)
        return loss, logits.argmax(1) == digits

    def _at_speed(self, way: str, speed: float) -> Iterator[Batch]:
        def heard(sound: Tensor) -> Tensor:
            if way == "frames" or speed == 1:
                return spectrogram(sound, speed)
            return spectrogram(retime(sound, speed))

        yield from self._by_length([(heard(sound), n) for sound, n in self.recordings["test"]])

    def _at_rate(self, rate: float) -> Iterator[Batch]:
        for batch in self._at_speed("frames", 1 / rate):
            yield *batch, torch.full((len(batch[0]),), 1 / rate)

    def _by_length(self, examples: list[Example]) -> Iterator[Batch]:
        ordered = sorted(examples, key=lambda example: len(example[0]))
        for start in range(0, len(ordered), self.batch_size):
            yield _collate(ordered[start : start + self.batch_size])


def _collate(examples: list[Example]) -> Batch:
    frames, digits = zip(*examples, strict=True)
    lengths = torch.tensor([len(each) for each in frames])
    return pad_sequence(list(frames), batch_first=True), lengths, torch.tensor(digits)


def speed_figure(runs: Mapping[str, Sequence[Mapping[str, float]]]) -> Figure:
    """Accuracy against speed, from the `test` results of each model's runs: mean and range."""
    figure = new_figure("Spoken digits, trained at normal speed only", 10, 4)
    for axes, (way, title) in zip(figure.subplots(1, 2, sharey=True), _WAYS.items(), strict=True):
        for model, tests in runs.items():
            names = {float(name[len(way) + 1 : -1]): name for name in tests[0] if way in name}
            speeds = sorted(names)
            scores = torch.tensor([[test[names[speed]] for speed in speeds] for test in tests])
            axes.plot(speeds, scores.mean(0), "o-", label=model)
            axes.fill_between(speeds, scores.amin(0), scores.amax(0), alpha=0.2, linewidth=0)
        axes.set(title=title, xlabel="speed", xscale="log", ylim=(0, 1.02))
        axes.set_xticks(speeds, [f"{speed:g}x" for speed in speeds])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.axes[0].set_ylabel("test accuracy")
    figure.axes[0].legend(loc="lower center")
    return figure


def spoken_digits(run: Run) -> Results:
    for key in ("speeds", "test_rates"):
        values = [checks.positive(f"each of data.{key}", x) for x in run.cfg.data.get(key, [])]
        if not all(_SPEEDS[0] <= x <= _SPEEDS[1] for x in values) or not run.cfg.data.speeds:
            raise ValueError(f"data.{key} must list speeds within {_SPEEDS}; got {values}")
    results = fit(run, SpokenDigits)
    if "test" in results:
        run.figure("speeds", speed_figure({results["model"]: [results["test"]]}))
    return results
