"""The network behind a forecast, and how it is trained."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from laplace_nn import LaplaceEncoder, LaplaceMixer, TimelineHead, Timescales
from laplace_nn.core.schedule import warm_cosine

WINDOW = 128  # events; a longer case is read in pieces
_PAST = Timescales(1, 64, 4, order=1)  # in events
_PAST_GAIN = 3.0
_WIDTH, _DROPOUT, _RATE, _DECAY = 32, 0.15, 1e-2, 0.2
_WHAT = 3.0  # the weight of the event in the loss, beside that of its wait
_EVENTS_A_STEP, _PASSES = 384, 14
_STEPS = 150, 300  # the fewest and the most


class Inputs(NamedTuple):
    """For each event, `[E,...]`."""

    symbols: Tensor
    gaps: Tensor  # in typical gaps
    calendar: Tensor  # features of the date
    prior: Tensor  # the log probability of each symbol, by the first-order counts
    reset: Tensor  # true where a case begins, or a piece of a long one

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

    def features(self, inputs: Inputs) -> Tensor:
        """`[E,width]`, for cases laid end to end."""
        symbols, gaps, calendar, _, reset = (part[None] for part in inputs)
        pulses = nn.functional.one_hot(symbols, self.embed.num_embeddings).float()
        past = self.encoder.transform(self.encoder(pulses, reset=reset)).flatten(2).log1p()
        x = self.embed(symbols) + self.calendar(calendar) + self.past(past * _PAST_GAIN)
        x = x + self.dropout(self.mixer(x, gaps, reset))
        return self.dropout(self.norm(x + self.mlp(x)))[0]


def resets(starts: np.ndarray) -> Tensor:
    places = np.arange(len(starts))
    return torch.tensor((places - np.maximum.accumulate(places * starts)) % WINDOW == 0)


def batches(reset: Tensor, size: int, shuffled: bool = False) -> tuple[Tensor, ...]:
    """The rows of about `size` events at a time, in whole cases.

    They are not sorted by length, which would put all early ends of cases into the same steps.
    """
    case = reset.cumsum(0) - 1
    count = int(case[-1]) + 1
    rank = torch.randperm(count) if shuffled else torch.arange(count)
    rows = rank[case].argsort(stable=True)
    first = torch.where(reset[rows], torch.arange(len(rows)), 0).cummax(0).values
    group = first * max(1, round(len(rows) / size)) // len(rows)
    return rows.split(group.unique_consecutive(return_counts=True)[1].tolist())


def train(
    network: Network,
    inputs: Inputs,
    targets: Tensor,
    waits: Tensor,
    resolution: float,
) -> None:
    """By likelihood. A target of -1 is unknown, and a wait of NaN is that for a case's end."""
    fewest, most = _STEPS
    size = min(_EVENTS_A_STEP, 1 + len(targets) // 8)
    total = min(most, max(fewest, _PASSES * len(targets) // size))
    optimiser = torch.optim.AdamW(
        network.parameters(), _RATE, (0.9, 0.99), weight_decay=_DECAY, fused=True
    )
    passes = (each for _ in range(total) for each in batches(inputs.reset, size, shuffled=True))
    for step, rows in zip(range(total), passes, strict=False):
        known, batch = targets[rows] >= 0, inputs.take(rows)
        future = network.head(network.features(batch)[known], batch.prior[known])
        target, wait = targets[rows][known], waits[rows][known]
        # A rounded wait stands for any that rounds alike. Drawing one is cheaper than integrating.
        drawn = (wait.nan_to_num(0) + resolution * (torch.rand_like(wait) - 0.5)).abs()
        what = future.logits.gather(1, target[:, None])[:, 0]
        scores = (
            torch.where(wait.isnan(), what, future.log_prob(target, drawn)) + (_WHAT - 1) * what
        )
        optimiser.param_groups[0]["lr"] = _RATE * warm_cosine(step, total)
        optimiser.zero_grad()
        (-scores.sum() / size).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimiser.step()
    network.eval().requires_grad_(False)
