"""Chunks with a `dt` for every step, whose weights are worked out in the system's dtype."""

import torch
from torch import Tensor

from laplace_nn.ops.chunks import split
from laplace_nn.ops.system import System, round_like, translate
from laplace_nn.ops.varying import CHUNK, Chunks, varying_scan


def ages(dt: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """How long before the last sample each one came. `dt` is `[...,T]`."""
    later = torch.cat([dt, dt.new_zeros(*dt.shape[:-1], 1)], -1)[..., 1:]
    return later.to(dtype).flip(-1).cumsum(-1).flip(-1)


class IrregularChunks(Chunks):
    """`dt` and the boolean `reset` are `[B,T]`. The weights get the dtype of `like`."""

    def __init__(
        self, system: System, dt: Tensor, reset: Tensor | None, like: Tensor, longest: int = CHUNK
    ) -> None:
        super().__init__(dt.shape[1], longest, reset, like.device)
        self._system, self._gaps = system, split(dt.to(system.rates), self.length)
        areas = system.areas(self._gaps).to(like)[:, :, None]
        self._areas = areas * self.reaches[..., None]  # [B,chunks,t,v,1 or G]

    def _rounded(self, weights: Tensor) -> Tensor:
        return round_like(weights, self._areas)

    def within(self) -> Tensor:
        # Sums of gaps, not differences of times: exact after a long gap, and so is the gradient.
        later = self._gaps.new_ones(self.length, self.length).tril(-1)
        lags = (self._gaps[..., None] * later).cumsum(-2)
        return self._rounded(self._system.kernel(lags)) * self._areas

    def read(self) -> Tensor:
        weights = self._rounded(self._system.readout(self._gaps.cumsum(-1)))
        if self.continues is None:
            return weights
        return weights * self.continues[..., None, None, None]

    def inject(self) -> Tensor:
        weights = self._rounded(self._system.impulse(ages(self._gaps, self._gaps.dtype)))
        return weights * self._areas[:, :, -1, :, :, None]

    def change(self) -> Tensor:
        return self._rounded(self._system.change(self._gaps.sum(-1)))


def irregular_scan(
    system: System, x: Tensor, dt: Tensor, state: Tensor, reset: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`varying_scan` with `dt` `[B,T]`."""
    return varying_scan(IrregularChunks(system, dt, reset, x), x, state)


def advance(system: System, x: Tensor, dt: Tensor, state: Tensor) -> Tensor:
    """Only the final state of `irregular_scan`, for `x` `[B,T,N]`."""
    gaps = dt.to(system.rates)
    pulses = round_like(system.impulse(ages(gaps)) * gaps[..., None, None], x)
    return translate(system, state, gaps.sum(1)) + torch.einsum("btgs,btn->bngs", pulses, x)
