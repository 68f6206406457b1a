"""Plain leaky integrators with a weighted sum on top."""

import torch
from torch import Tensor

from laplace_nn.ops.inspection import unwatched
from laplace_nn.ops.system import System

_SERIES = 1e-3


class Integrators(System):
    """`rates` is `[G,S]`, and the state is `s * F(s)` at each of them."""

    def impulse(self, age: Tensor) -> Tensor:
        return self.rates * torch.exp(-age[..., None, None] * self.rates)

    def change(self, age: Tensor) -> Tensor:
        return torch.diag_embed(torch.expm1(-age[..., None, None] * self.rates))

    def readout(self, age: Tensor) -> Tensor:
        return self.weights * torch.exp(-age[..., None, None] * self.rates)[..., None, :]


class Leads(Integrators):
    """Integrators of a signal `v` that runs straight from each sample to the next.

    `rates` is `[G,1]`. The input is the change of `v` over each gap, and the state is how far `v`
    leads its running mean, `v - s * F(s)`. That lead integrates the slope of `v`, so a step with
    `h = s * gap` adds `(1 - exp(-h)) / h` of the change, exactly. It is 0 for a steady signal.
    """

    def areas(self, gaps: Tensor) -> Tensor:
        rates = self.rates[:, 0]
        return self.shares(gaps[..., None] * rates) / rates

    @staticmethod
    def shares(lags: Tensor) -> Tensor:
        """`(1 - exp(-h)) / h`. Near 0 a series takes over, since the quotient's slope cancels."""
        far, near = lags.clamp(min=_SERIES), lags.clamp(max=_SERIES)
        series = 1 + near * (near * (1 / 6 - near / 24) - 1 / 2)
        return torch.where(lags < _SERIES, series, torch.expm1(-far) / -far)

    @staticmethod
    def over(lags: Tensor) -> tuple[Tensor, Tensor]:
        """The `change` and the `share` of a `step` with these values of h."""
        if lags.requires_grad or not unwatched(lags):
            return torch.expm1(-lags), Leads.shares(lags)
        exponents = lags.clamp(min=1e-30).neg_()  # with no slope owed, the quotient is exact
        change = exponents.expm1()
        return change, change / exponents

    @staticmethod
    def step(leads: Tensor, rise: Tensor, change: Tensor, share: Tensor) -> Tensor:
        """One step, over which `v` goes up by `rise`. `change` is `exp(-h) - 1`."""
        return leads.addcmul(leads, change).addcmul(rise, share)
