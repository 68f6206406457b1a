"""Take samples from a signal, at another rate or pace, or with some of them lost."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

Samples = tuple[Tensor, Tensor]  # values [T,channels], and the gap before each [T]


class Condition(NamedTuple):
    """All are relative to training. The gaps tell a rate and a loss, and never a pace."""

    rate: float = 1.0
    pace: float = 1.0
    dropped: float = 0.0


def sample(
    times: Tensor, values: Tensor, condition: Condition, random: torch.Generator | None = None
) -> Samples:
    """From `values` at `times`, which count steps of training from 0, and straight in between."""
    step = condition.pace / condition.rate
    wanted = step * torch.arange(int(times[-1] / step + 1e-6) + 1, dtype=times.dtype)
    clock = torch.arange(1, len(wanted) + 1) / condition.rate
    if condition.dropped:
        kept = torch.rand(len(wanted), generator=random) >= condition.dropped
        kept[0] = True
        wanted, clock = wanted[kept], clock[kept]
    after = torch.searchsorted(times, wanted, right=True).clamp(max=len(times) - 1)
    before = (after - 1).clamp(min=0)
    share = (wanted - times[before]) / (times[after] - times[before]).clamp(min=1e-30)
    x = values[before].lerp(values[after], share.clamp(0, 1).to(values)[:, None])
    return x, clock.diff(prepend=clock.new_zeros(1))


def resample(x: Tensor, dt: Tensor, conditions: Sequence[Condition]) -> Samples:
    """`sample` for each row of a padded batch."""
    rows = []
    for values, gaps, condition in zip(x.cpu(), dt.cpu(), conditions, strict=True):
        times = gaps[gaps > 0].cumsum(0)
        rows.append(sample(times - times[0], values[: len(times)], condition))
    values, gaps = padded(rows)
    return values.to(x), gaps.to(dt)


def padded(rows: Sequence[Samples]) -> Samples:
    values, gaps = (pad_sequence(list(part), batch_first=True) for part in zip(*rows, strict=True))
    return values, gaps
