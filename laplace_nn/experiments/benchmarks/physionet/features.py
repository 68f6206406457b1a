"""From measurements to what a model reads: a sequence of steps, or one summary of the stay."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from laplace_nn.experiments.benchmarks.irregular import pack
from laplace_nn.experiments.benchmarks.physionet.records import (
    MINUTES,
    VARIABLES,
    Measurements,
    Stays,
)

_UNITS = 4  # kinds of intensive care
_STATIC = 3 + 1 + _UNITS
SUMMARY_FEATURES = 7 * len(VARIABLES) + _STATIC
_TAIL = 0.001  # ranks beyond this share count alike


def normal_scores(values: Tensor, reference: Tensor) -> Tensor:
    """Each value's rank in `reference`, as a standard normal number. Typing errors do no harm."""
    if not len(reference):
        return torch.zeros_like(values)
    levels, counts = reference.unique(return_counts=True)
    ranks = (counts.cumsum(0) - counts / 2) / len(reference)
    level = torch.searchsorted(levels, values.contiguous()).clamp(max=len(levels) - 1)
    return torch.special.ndtri(ranks.clamp(_TAIL, 1 - _TAIL))[level]


def normalise(stays: Stays, training: Tensor) -> tuple[Measurements, Tensor]:
    """The measurements, and the descriptors `[N,8]`, scaled by the `training [N]` stays alone."""
    seen = stays.measurements
    values, trains = torch.empty_like(seen.value), training[seen.stay]
    for variable in range(len(VARIABLES)):
        (rows,) = (seen.variable == variable).nonzero(as_tuple=True)
        values[rows] = normal_scores(seen.value[rows], seen.value[rows[trains[rows]]])
    *sizes, gender, unit = stays.descriptors.T
    known = [normal_scores(size, size[training & (size > 0)]) * (size > 0) for size in sizes]
    units = one_hot(unit.long().clamp(0, _UNITS), _UNITS + 1)[:, 1:]
    static = torch.cat([torch.stack([*known, (gender == 1).float()], 1), units], 1)
    return seen._replace(value=values), static


def step_features(summarised: bool) -> int:
    return (9 if summarised else 6) * len(VARIABLES) + _STATIC


def steps(
    seen: Measurements, static: Tensor, window: int, summarised: bool
) -> tuple[Tensor, Tensor]:
    """`x [N,T,F]` and `dt [N,T]` in hours: a step for each `window` minutes with a measurement.

    A step stands at its last measurement, and has each variable's mean, or else the latest one
    before. If `summarised`, there follow that mean's distance from normal and the `summaries` so
    far. Otherwise: whether there has been any measurement, the logarithm of their number in this
    step, the distance from normal, and the greatest and the least mean so far.
    """
    slots = MINUTES // window + 1
    used, step = (seen.stay * slots + seen.minute.sub(1).clamp(min=0) // window).unique(
        return_inverse=True
    )
    lengths = torch.bincount(used // slots, minlength=len(static))
    step = step - (lengths.cumsum(0) - lengths)[seen.stay]
    shape = len(static), max(1, int(lengths.max())), len(VARIABLES)
    cell = (seen.stay * shape[1] + step) * shape[2] + seen.variable
    counts = _reduce(cell, torch.ones_like(seen.value), shape, "sum")
    means = _reduce(cell, seen.value, shape, "sum") / counts.clamp(min=1)
    for now in range(1, shape[1]):
        means[:, now] = means[:, now].where(counts[:, now] > 0, means[:, now - 1])
    if summarised:
        others = [means.abs(), *_so_far(cell, seen.value, shape)]
    else:
        extremes = means.cummax(1).values, means.cummin(1).values
        others = [counts.cumsum(1).clamp(max=1), counts.log1p(), means.abs(), *extremes]
    x = torch.cat([means, *others, static[:, None].expand(-1, shape[1], -1)], -1)
    minutes = _reduce(cell // shape[2], seen.minute.float(), shape[:2], "amax")
    kept = torch.arange(shape[1]) < lengths.clamp(min=1)[:, None]  # an empty stay has its admission
    return pack(x, (minutes + 1) / 60, kept)


def summaries(seen: Measurements, static: Tensor) -> Tensor:
    """`[N,260]`: each variable's first, last, least, most and mean value, count and presence."""
    cell = seen.stay * len(VARIABLES) + seen.variable
    whole = _so_far(cell, seen.value, (len(static), 1, len(VARIABLES)))
    return torch.cat([*(part[:, 0] for part in whole), static], 1)


def _so_far(cell: Tensor, values: Tensor, shape: tuple[int, ...]) -> list[Tensor]:
    """The seven summaries of each variable up to each step, `[N,T,36]`; 0 before its first."""
    counts = _reduce(cell, torch.ones_like(values), shape, "sum")
    total = counts.cumsum(1)

    def bounds(numbers: Tensor) -> list[Tensor]:
        low, high = (_reduce(cell, numbers, shape, how) for how in ("amin", "amax"))
        low = low.where(counts > 0, low.max()).cummin(1).values
        high = high.where(counts > 0, high.min()).cummax(1).values
        return [bound.where(total > 0, 0) for bound in (low, high)]

    padded = torch.cat([values.new_zeros(1), values])
    ends = [padded[place] for place in bounds(torch.arange(1, len(values) + 1))]
    mean = _reduce(cell, values, shape, "sum").cumsum(1) / total.clamp(min=1)
    return [*ends, *bounds(values), mean, total.log1p(), total.clamp(max=1)]


def _reduce(cell: Tensor, values: Tensor, shape: tuple[int, ...], how: str) -> Tensor:
    """The values of each cell in one number, and 0 for a cell that has none."""
    result = values.new_zeros(shape)
    result.view(-1).scatter_reduce_(0, cell, values, how, include_self=False)
    return result
