"""The network behind a forecast, and how it is trained."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from laplace_nn import LaplaceEncoder, LaplaceMixer, TimelineHead, Timescales
from laplace_nn.core.next_event import NextEvent

WINDOW = 128  # events; a longer case is read in pieces
_PAST = Timescales(1, 64, 4, order=1)  # in events
_PAST_GAIN = 3.0
_WIDTH, _DROPOUT, _RATE, _DECAY = 32, 0.15, 1e-2, 0.2
_WHAT = 3.0  # the weight of the event in the loss, beside that of its wait
_EVENTS_A_STEP, _PASSES = 384, 14
_STEPS = 150, 300  # the fewest and the most


class Inputs(NamedTuple):
    """For each event, `[E,...]` or in a batch `[B,T,...]`."""

    symbols: Tensor
    gaps: Tensor  # in typical gaps
    calendar: Tensor  # features of the date
    prior: Tensor  # the log probability of each symbol, by the first-order counts

    def take(self, rows: Tensor) -> "Inputs":
        return Inputs(*(part[rows] for part in self))


class Network(nn.Module):
    """`F(s)` of each kind's past, a `LaplaceMixer`, and a `TimelineHead` that corrects the counts.

    Times are in typical gaps.
    """

    def __init__(self, symbols: int, features: int, shortest: float, longest: float) -> None:
        super().__init__()
        self.embed, self.calendar = nn.Embedding(symbols, _WIDTH), nn.Linear(features, _WIDTH)
        self.encoder, self.past = LaplaceEncoder(_PAST), nn.Linear(symbols * _PAST.n_taus, _WIDTH)
        self.mixer = LaplaceMixer(_WIDTH, 2**12, heads=2, key_size=8, events=True)
        hidden = nn.Linear(_WIDTH, 2 * _WIDTH), nn.GELU(), nn.Linear(2 * _WIDTH, _WIDTH)
        self.mlp, self.dropout = nn.Sequential(nn.LayerNorm(_WIDTH), *hidden), nn.Dropout(_DROPOUT)
        self.norm = nn.LayerNorm(_WIDTH)
        self.head = TimelineHead(_WIDTH, symbols, shortest, longest)
        nn.init.normal_(self.mixer.get_parameter("gap_proj.weight"), std=0.1)  # logs are small
        for parameter in self.head.what.parameters():
            nn.init.zeros_(parameter)

    def features(self, batch: Inputs) -> Tensor:
        """`[B,T,width]`. Padding comes last, where it is never seen."""
        x = self.embed(batch.symbols) + self.calendar(batch.calendar)
        pulses = nn.functional.one_hot(batch.symbols, self.embed.num_embeddings).float()
        x = x + self.past(
            self.encoder.transform(self.encoder(pulses)).flatten(2).log1p() * _PAST_GAIN
        )
        x = x + self.dropout(self.mixer(x, batch.gaps))
        return self.dropout(self.norm(x + self.mlp(x)))

    def forward(self, batch: Inputs, real: Tensor) -> NextEvent:
        """The future after each of the `real` events, `[count]`."""
        return self.head(self.features(batch)[real], batch.prior[real])


def batches(
    starts: np.ndarray, size: int, shuffled: bool = False
) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows `[B,T]` of about `size` events, from cases of like length; and which are no padding."""
    places = np.arange(len(starts))
    within = places - np.maximum.accumulate(places * starts)
    first = torch.tensor(np.flatnonzero(within % WINDOW == 0))
    lengths = first.diff(append=torch.tensor([len(starts)]))
    order = (lengths.log() + (0.2 * torch.randn(len(first)) if shuffled else 0)).argsort(
        stable=True
    )
    counts = ((lengths[order].cumsum(0) - 1) // size).unique_consecutive(return_counts=True)[1]
    groups = order.split(counts.tolist())
    for index in torch.randperm(len(groups)).tolist() if shuffled else range(len(groups)):
        own, steps = groups[index], torch.arange(int(lengths[groups[index]].max()))
        real = steps < lengths[own, None]
        yield first[own, None] + steps * real, real


def train(
    network: Network,
    inputs: Inputs,
    starts: np.ndarray,
    targets: Tensor,
    waits: Tensor,
    resolution: float,
) -> None:
    """By likelihood. A target of -1 is unknown, and a wait of NaN is that for a case's end."""
    fewest, most = _STEPS
    size = min(_EVENTS_A_STEP, 1 + len(starts) // 8)
    total = min(most, max(fewest, _PASSES * len(starts) // size))
    optimiser = torch.optim.AdamW(
        network.parameters(), _RATE, (0.9, 0.99), weight_decay=_DECAY, fused=True
    )
    passes = (each for _ in range(total) for each in batches(starts, size, shuffled=True))
    for step, (rows, real) in zip(range(total), passes, strict=False):
        real &= targets[rows] >= 0
        future, target, wait = (
            network(inputs.take(rows), real),
            targets[rows][real],
            waits[rows][real],
        )
        # A rounded wait stands for any that rounds alike. Drawing one is cheaper than integrating.
        drawn = (wait.nan_to_num(0) + resolution * (torch.rand_like(wait) - 0.5)).abs()
        what = future.logits.gather(1, target[:, None])[:, 0]
        scores = (
            torch.where(wait.isnan(), what, future.log_prob(target, drawn)) + (_WHAT - 1) * what
        )
        pace = min(1, 20 * (step + 1) / total) * (1 + math.cos(math.pi * step / total)) / 2
        optimiser.param_groups[0]["lr"] = _RATE * pace
        optimiser.zero_grad()
        (-scores.sum() / size).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimiser.step()
    network.eval().requires_grad_(False)
