"""Given a cue and roughly how long ago, name the item that followed it that time."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize

from laplace_nn.core import checks
from laplace_nn.experiments.learned_retrieval.streams import draw, render
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.training.fit import fit
from laplace_nn.experiments.training.learner import Batch, Batches
from laplace_nn.experiments.training.synthetic import SyntheticLearner

_SHARPNESS = 20.0  # from cosines to logits


class Retrieval(SyntheticLearner):
    """The answer is the candidate that has the greatest cosine with the guess.

    The guess is the network's output plus a learned multiple of the cue: a residual connection,
    with which any network can remove the cue's own echo from what it recalls.
    """

    metric, mode = "accuracy", "max"

    def __init__(self, network: nn.Module, settings: dict[str, Any]) -> None:
        super().__init__(network, settings)
        self.residual = nn.Parameter(torch.zeros(()))

    def draw(self, count: int, random: torch.Generator, stretch: int = 1) -> Batch:
        data = self.settings["data"]
        streams = draw(count, data["item_size"], data["ago_noise"], random)
        x = render(streams, data["nuisance"], stretch, random)
        return x, streams.items, streams.candidates, streams.answer

    def test_sets(self) -> dict[str, Batches]:
        stretches = self.settings["data"]["stretches"]
        return {f"{each}x": partial(self.held_out, "test", stretch=each) for each in stretches}

    def measure(self, batch: Batch) -> tuple[Tensor, Tensor]:
        x, items, candidates, answer = batch
        guess = normalize(self.network(x), dim=-1) + self.residual * items[:, -1]
        cosines = (items @ normalize(guess, dim=-1)[..., None])[..., 0]
        logits = (_SHARPNESS * cosines).masked_fill(~candidates, -torch.inf)
        return cross_entropy(logits, answer, reduction="none"), logits.argmax(1) == answer


def learned_retrieval(run: Run) -> Results:
    data = run.cfg.data
    item_size = checks.count("data.item_size", data.item_size)
    nuisance = checks.count("data.nuisance", data.nuisance)
    checks.finite("data.ago_noise", data.ago_noise)
    for stretch in data.stretches:
        checks.count("each of data.stretches", stretch)
    return fit(run, Retrieval, in_features=item_size + nuisance + 2, item_size=item_size)
