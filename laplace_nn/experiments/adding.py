"""`experiment=adding`: sum the two marked numbers of a long sequence.

The task is from Hochreiter and Schmidhuber (1997), in the form of Arjovsky et al. (2016).
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from laplace_nn.core import checks
from laplace_nn.core.timescales import Timescales
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.training.fit import fit
from laplace_nn.experiments.training.learner import Batch, Batches
from laplace_nn.experiments.training.synthetic import SyntheticLearner
from laplace_nn.layers.timeline_block import TimelineBlock


class Adding(SyntheticLearner):
    """Each step has a number from 0 to 1 and a mark. Always answering 1 has an error of 1/6."""

    metric, mode = "mse", "min"

    def draw(self, count: int, random: torch.Generator) -> Batch:
        length = self.settings["data"]["length"]
        numbers, marks = torch.rand(count, length, generator=random), torch.zeros(count, length)
        for start, stop in ((0, length // 2), (length // 2, length)):
            marks.scatter_(1, torch.randint(start, stop, (count, 1), generator=random), 1)
        return torch.stack([numbers, marks], -1), (numbers * marks).sum(1)

    def test_sets(self) -> dict[str, Batches]:
        return {"unseen": partial(self.held_out, "test")}

    def measure(self, batch: Batch) -> tuple[Tensor, Tensor]:
        x, total = batch
        error = (self.network(x)[:, 0] + 1 - total).square()  # an output of 0 is the mean
        return error, error


class TimelineAdder(nn.Module):
    """Features of each step, one `TimelineBlock` read at the end, and a linear answer."""

    def __init__(self, length: int, features: int, width: int, scales: dict[str, Any]) -> None:
        super().__init__()
        self.features = _features(features)
        self.block = TimelineBlock(features, width, Timescales(tau_max=2 * length, **scales))
        self.answer = nn.Sequential(nn.GELU(), nn.Linear(width, 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.answer(self.block.last(self.features(x)))


class LSTMAdder(nn.Module):
    """An LSTM whose gates start at timescales up to `length` (Tallec and Ollivier, 2018).

    With `features`, it reads the same kind of features as `TimelineAdder`.
    """

    def __init__(self, length: int, width: int, features: int | None = None) -> None:
        super().__init__()
        self.features = _features(features) if features else nn.Identity()
        self.lstm = nn.LSTM(features or 2, width, batch_first=True)
        self.answer = nn.Linear(width, 1)
        with torch.no_grad():
            forget = torch.empty(width).uniform_(1, length - 1).log()
            self.lstm.get_parameter("bias_hh_l0").zero_()
            self.lstm.get_parameter("bias_ih_l0")[: 2 * width] = torch.cat([-forget, forget])

    def forward(self, x: Tensor) -> Tensor:
        return self.answer(self.lstm(self.features(x))[0][:, -1])


def _features(count: int) -> nn.Module:
    return nn.Sequential(nn.Linear(2, count, bias=False), nn.ReLU())


def adding(run: Run) -> Results:
    length, target = run.cfg.data.length, checks.positive("target", run.cfg.target)
    if checks.count("data.length", length) < 10:
        raise ValueError(f"data.length must be at least 10, not {length}")
    # Gradients that fade over so many steps become denormal, which slows an LSTM many times over.
    torch.set_flush_denormal(True)
    try:
        results = fit(run, Adding, length=length)
    finally:
        torch.set_flush_denormal(False)
    first = next((epoch for epoch in results["history"] if epoch["mse"] < target), None)
    if first is None:
        run.say(f"The validation error did not fall below {target:g}.")
        return results | {"reached": None}
    run.say(
        f"Below {target:g} after {first['step']} steps and {first['cpu_seconds']:.1f} s of CPU."
    )
    return results | {"reached": {key: first[key] for key in ("step", "cpu_seconds")}}
