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
STEP_FEATURES = 6 * len(VARIABLES) + _STATIC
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


def steps(seen: Measurements, static: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """`x [N,T,224]` and `dt [N,T]` in hours: a step for each `window` minutes with a measurement.

    A step stands at its last measurement. For each variable it has the mean, or else the latest
    one before; whether there has been any; the logarithm of their number in this step; how far
    that mean is from normal; and the greatest and the least mean so far.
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
    static = static[:, None].expand(-1, shape[1], -1)
    extremes = means.abs(), means.cummax(1).values, means.cummin(1).values
    x = torch.cat([means, counts.cumsum(1).clamp(max=1), counts.log1p(), *extremes, static], -1)
    minutes = _reduce(cell // shape[2], seen.minute.float(), shape[:2], "amax")
    kept = torch.arange(shape[1]) < lengths.clamp(min=1)[:, None]  # an empty stay has its admission
    return pack(x, (minutes + 1) / 60, kept)


def summaries(seen: Measurements, static: Tensor) -> Tensor:
    """`[N,260]`: each variable's first, last, least, most and mean value, count and presence."""
    shape = len(static), len(VARIABLES)
    cell = seen.stay * shape[1] + seen.variable
    place = torch.arange(1, len(cell) + 1)
    padded = torch.cat([seen.value.new_zeros(1), seen.value])
    ends = [padded[_reduce(cell, place, shape, how)] for how in ("amin", "amax")]
    spread = [_reduce(cell, seen.value, shape, how) for how in ("amin", "amax", "mean")]
    counts = _reduce(cell, torch.ones_like(seen.value), shape, "sum")
    return torch.cat([*ends, *spread, counts.log1p(), counts.clamp(max=1), static], 1)


def _reduce(cell: Tensor, values: Tensor, shape: tuple[int, ...], how: str) -> Tensor:
    """The values of each cell in one number, and 0 for a cell that has none."""
    result = values.new_zeros(shape)
    result.view(-1).scatter_reduce_(0, cell, values, how, include_self=False)
    return result
