"""From an age or a cue to the units of an `EpisodicTimeline`."""

import math

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.filter_bank import FilterBank
from laplace_nn.core.module import full_precision
from laplace_nn.ops import moments

_WIDTH_TO_SIGMA = 1 / math.sqrt(8 * math.log(2))


def ages(units: FilterBank, name: str, given: checks.Times | None, device: torch.device) -> Tensor:
    """The argument `name`, checked, or else the age of every unit."""
    return units.initial_taus if given is None else checks.time_axis(name, given, device)


def nearest(units: FilterBank, ago: checks.Times) -> Tensor:
    """The index of the unit that is nearest to each age, on the log axis."""
    taus, first, last = units.initial_taus, units.scales.tau_min, units.scales.tau_max
    # Numbers are checked on the CPU, whatever the layer's device.
    device = ago.device if isinstance(ago, Tensor) else torch.device("cpu")
    age = checks.time_axis("ago", ago, device)
    checks.require(
        (age >= first / moments.REACH) & (age <= last * moments.REACH),
        f"ago is outside the episodic timeline, which runs from {first:g} to {last:g}",
        wait=True,
    )
    return (age.to(taus)[:, None] / taus).log().abs().argmin(1)


def matching(units: FilterBank, record: moments.Moments, clip: Tensor, threshold: float) -> Tensor:
    """How well the moments of about each unit's age match `clip`, `[B,L]`."""
    scales = units.scales
    spacing = math.log(scales.tau_max / scales.tau_min) / max(1, scales.n_taus - 1)
    width = max(units.width * _WIDTH_TO_SIGMA, spacing)
    with full_precision(clip):
        return moments.match(record, clip.to(record.vectors), units.initial_taus, width, threshold)
