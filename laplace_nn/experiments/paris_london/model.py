"""The trip as a Lightning data module, and the memory that is asked about it."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn import EpisodicTimeline
from laplace_nn.experiments.paris_london.scenes import CITIES
from laplace_nn.experiments.paris_london.trip import Trip
from laplace_nn.experiments.stream import Recorder, Stream
from laplace_nn.video.matching import label_probabilities, uncentred

METHODS = ("recall", "replay")  # The paper's Eq. 13 comes first.


class TripData(Stream):
    """The film's embeddings less their `centre`, and `labels` `[3, N]`, which are never centred:
    `texts`, or else each city's mean example."""

    def __init__(self, trip: Trip, texts: Tensor | None, centre: bool) -> None:
        vectors = trip.film.vectors
        self.centre = vectors.mean(0) if centre else torch.zeros_like(vectors[0])
        super().__init__(vectors - self.centre)
        if texts is None:
            texts = torch.stack([trip.examples[city].mean(0) for city in CITIES])
        self.labels = normalize(texts, dim=-1)
        if self.inputs.norm(dim=1).max() < 1e-4:
            raise ValueError("every frame of the trip looks the same: there is nothing to recall")


class Reading(NamedTuple):
    """What a probe says of each city."""

    cosines: Tensor  # [..., D, 3], at each look-ahead
    probabilities: Tensor  # [..., 3]


class Answers(NamedTuple):
    """What one of the memory's `METHODS` says."""

    probes: dict[str, Reading]  # for each pointer
    timeline: Reading  # for every unit of the episodic timeline
    strength: Tensor  # [A]: how far each unit's answer reaches along its best city's label


class Traveller(Recorder):
    """Watches the trip and then, back in the hotel room, tells what the curtain will show."""

    answers: dict[str, Answers]  # by method
    associative: Reading  # of plain M, which takes no pointer

    def __init__(
        self, memory: EpisodicTimeline, data: TripData, pointers: Mapping[str, float], scale: float
    ) -> None:
        super().__init__(memory)
        self.labels, self.centre = data.labels.double(), data.centre.double()
        self.pointers, self.scale = pointers, scale

    def on_test_epoch_end(self) -> None:
        self.answers = {method: self._ask(method) for method in METHODS}
        self.associative = self._read(self.memory.predict()[0], "predict")

    def _ask(self, method: str) -> Answers:
        ask = getattr(self.memory, method)
        pointed = zip(self.pointers, ask(list(self.pointers.values()))[0], strict=True)
        probes = {probe: self._read(answer, method) for probe, answer in pointed}
        everywhere = ask()[0]
        timeline = self._read(everywhere, method)
        reach = everywhere.norm(dim=-1, keepdim=True).cpu() * timeline.cosines
        return Answers(probes, timeline, reach.mean(1).amax(1).clamp(min=0))

    def _read(self, answers: Tensor, method: str) -> Reading:
        # Far look-aheads of `recall` are tiny, but their direction still counts.
        embeddings = uncentred(answers.cpu().double(), self.centre)
        if method == "predict":  # it holds both trips, and a vote of its look-aheads shows that
            shares = label_probabilities(embeddings[..., None, :], self.labels, self.scale).mean(-2)
        else:  # each look-ahead of `recall` is a blur of one trip, and their mean is clearer
            evidence = embeddings.mean(-2, keepdim=True) if method == "recall" else embeddings
            shares = label_probabilities(evidence, self.labels, self.scale)
        return Reading(embeddings @ self.labels.T, shares)
