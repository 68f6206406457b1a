"""How well a cue fits each moment of a history, at an unknown pace.

Each item of the cue is a feature of a working memory, which the history drives by
`exp(sharpness * likeness)`. If the cue ends now, an item that it showed `lag` ago must be on that
timeline at the unit `tau = lag`. At another pace, every item lies the same number of units further
along. Older units are wider, so the pace may also change on the way, and frames may be missing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.likeness import blocks, pick
from laplace_nn.ops.methods.post import post
from laplace_nn.ops.moments import Moments
from laplace_nn.ops.system import round_like

ORDER = 32  # of the units, which makes them 18% of their lag wide
SHARPNESS = 6.0  # so that an item counts by its best frame within a unit, more than by the mean
_PROBES = 16
_RECENT = 1 / 6  # of a cue, within which its items weigh alike; older ones weigh 1 / lag
_OCTAVES = 4  # of pace, to each side
_SHIFTS = 2  # to an octave, which is twice the standard deviation of a unit
_SURPRISE = 0.07  # the share of its fit that each octave costs, beyond half or twice the pace
_SAMPLES = 6  # to an octave of age, in the integral over a unit's kernel


class Probes(NamedTuple):
    """The items that stand for a cue, newest first. The first is its last that is not zeros."""

    places: Tensor  # [B,U], among the cue's moments
    lags: Tensor  # [B,U], before the first
    weights: Tensor  # [B,U]; they sum to 1, or to 0 if the cue has faded
    silence: Tensor  # [B], from the first to the cue's end


def choose_probes(cue: Moments, dt: float, span: float) -> Probes:
    """Weigh the last `span` of `cue` evenly on a log axis of age, and pick items by weight."""
    reach = span + dt
    oldest, newest = cue.oldest.clamp(max=reach), cue.newest.clamp(max=reach)
    near = (_RECENT * (oldest * (cue.duration > 0)).amax(1, keepdim=True)).clamp(min=dt)
    present = torch.linalg.vector_norm(cue.vectors, dim=-1) > 0
    mass = torch.where(present & (cue.duration > 0), ((oldest + near) / (newest + near)).log(), 0)
    mass = mass.flip(1)
    order = (mass == 0).to(torch.uint8).argsort(dim=1, stable=True)
    before = functional.pad(mass.gather(1, order).cumsum(1), (1, 0))
    total, steps = before[:, -1:], mass.shape[1]

    place = torch.arange(min(_PROBES, steps), device=mass.device)
    rank = torch.searchsorted(before, total * place / _PROBES, right=True) - 1
    rank = ((rank - place).cummax(1).values + place).clamp(max=steps)  # no item twice
    weights = before.gather(1, rank).diff(dim=1, append=total) / total.clamp(min=1e-300)
    index = steps - 1 - order.gather(1, rank.clamp(max=steps - 1))
    ages = cue.newest.gather(1, index)
    return Probes(index, torch.where(weights > 0, ages - ages[:, :1], 0), weights, ages[:, 0])


class Timeline:
    """The units at which a cue's earlier items are looked for: one for each item and pace.

    Args:
        lags: `[B,U]`, of those items.
        dt, span: the usual and the longest of such lags.
        like: gives the dtype and the device.
    """

    def __init__(self, lags: Tensor, dt: float, span: float, like: Tensor) -> None:
        octaves = torch.arange(-_OCTAVES * _SHIFTS, _OCTAVES * _SHIFTS + 1, device=like.device)
        octaves = octaves.double() / _SHIFTS
        self.paces = 2**octaves
        self.trust = (1 - _SURPRISE * (octaves.abs() - 1).clamp(min=0)).to(like)

        # Whatever is younger than half a step is the present frame, so ages begin there.
        youngest, oldest = dt / 4, 2 ** (_OCTAVES + 1) * (span + dt)
        count = math.ceil(_SAMPLES * math.log2(oldest / youngest))
        self.ages = youngest * 2 ** (torch.arange(count, device=like.device).double() / _SAMPLES)
        taus = (lags.detach()[..., None] * self.paces).clamp(min=youngest)
        unit = post(taus.new_full([1], ORDER / (ORDER + 1)), ORDER)  # its mean age is 1
        areas = unit.kernel(self.ages / taus[..., None])[..., 0] * self.ages
        self.areas = round_like(areas / areas.sum(-1, keepdim=True), like)  # [B,U,paces,ages]

    def read(self, drive: Tensor, borders: Tensor, times: Tensor) -> Tensor:
        """The units `[B,C,paces,U]` at `times` `[B,C]`, on the scale of a likeness.

        `drive` `[B,K,U]` is `exp(SHARPNESS * likeness)` of moments that `borders` divide.
        """
        past = (times[..., None] - self.ages).flatten(1)
        held = torch.searchsorted(borders, past).unflatten(1, (-1, len(self.ages)))
        return torch.einsum("bcau,bupa->bcpu", pick(drive, held), self.areas).log() / SHARPNESS


class Alignment:
    """Lays a cue over a history.

    Args:
        probes: the cue's items.
        history: their likeness `[B,K,U]` with its moments, and the `borders` between those.
        own: the same for the cue itself, and the time `[B,1]` of its last item.
    """

    def __init__(
        self,
        probes: Probes,
        history: tuple[Tensor, Tensor],
        own: tuple[Tensor, Tensor, Tensor],
        dt: float,
        span: float,
    ) -> None:
        self.likeness, self.borders = history
        self.weights = probes.weights.to(self.likeness)
        self.timeline = Timeline(probes.lags[:, 1:], dt, span, self.likeness)
        self.drive = (SHARPNESS * self.likeness[..., 1:]).exp()
        # No item counts for more than it does in the cue itself, so an exact copy fits by 1.
        likeness, borders, time = own
        last = pick(likeness, torch.searchsorted(borders, time))[..., :1]
        earlier = self.timeline.read((SHARPNESS * likeness[..., 1:]).exp(), borders, time)
        self.full = torch.cat([last, earlier[:, :, _OCTAVES * _SHIFTS]], 2).clamp(min=0.5)

    def fit(self, times: Tensor) -> Tensor:
        """The weighted mean evidence of the items, at the best pace, if the cue ends at `times`."""
        width, fits = len(self.timeline.ages) * self.weights.shape[1] // 4, []
        for block in blocks(times.detach(), width):
            last = pick(self.likeness, torch.searchsorted(self.borders, block.contiguous()))[..., 0]
            fit = (last / self.full[..., 0]).clamp(max=1) * self.weights[:, :1]
            if self.weights.shape[1] > 1:
                earlier = self.timeline.read(self.drive, self.borders, block)
                earlier = (earlier / self.full[:, :, None, 1:]).clamp(max=1)
                by_pace = fit[..., None] + (earlier * self.weights[:, None, None, 1:]).sum(-1)
                fit = (by_pace * self.timeline.trust).amax(2)
            fits.append(fit)
        return torch.cat(fits, 1)
