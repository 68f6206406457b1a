"""Post's formula, exactly: the derivatives of `F(s)` are carried in the state.

With `G_m = s^(m+1) (-1)^m F^(m)(s) / m!`, the state is a cascade of leaky integrators,
`dG_0/dt = s (f - G_0)` and `dG_m/dt = s (G_(m-1) - G_m)`, and Eq. 3 is `G_k`.
Passing time mixes the stages with Poisson weights. None is negative, so nothing cancels.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.system import System

MAX_ORDER = 200
_ALMOST_ZERO = 1e-37  # keeps the logarithm finite at age 0; ONNX rounds scalars to float32


def _exp(exponent: Tensor) -> Tensor:
    """`exp` is several times slower where it underflows, so stop it at 1e-130."""
    return exponent.clamp(min=-300).exp()


class Cascade(System):
    """`rates` is `[G,1]`. Only the last stage is read."""

    def _poisson(self, age: Tensor) -> Tensor:
        stage = torch.arange(self.weights.shape[-1], dtype=age.dtype, device=age.device)
        mean = age[..., None, None] * self.rates + _ALMOST_ZERO
        log_factorial = stage.clamp(min=1).log().cumsum(0)
        # ONNX's optimiser may drop so small an addend, and stage 0 would then be 0 * -inf.
        log_mean = mean.log().clamp(min=-700)
        return _exp(torch.addcmul(-log_factorial, log_mean, stage) - mean)

    def impulse(self, age: Tensor) -> Tensor:
        return self.rates * self._poisson(age)

    def change(self, age: Tensor) -> Tensor:
        size = self.weights.shape[-1]
        stay = torch.expm1(-age[..., None, None] * self.rates)
        column = functional.pad(torch.cat([stay, self._poisson(age)[..., 1:]], -1), (size - 1, 0))
        stage = torch.arange(size, device=age.device)
        return column[..., stage[:, None] - stage + size - 1]

    def readout(self, age: Tensor) -> Tensor:
        return self.weights[..., -1:] * self._poisson(age).flip(-1)[..., None, :]

    def kernel(self, age: Tensor) -> Tensor:
        order, rate = self.weights.shape[-1] - 1, self.rates[:, 0]
        age = age[..., None] + _ALMOST_ZERO
        scale = (self.weights[:, 0, -1] * rate).log() + order * rate.log() - math.lgamma(order + 1)
        return _exp(torch.addcmul(order * age.log() + scale, age, -rate))


def post(taus: Tensor, order: int) -> System:
    """Eq. 4 with `k = order`: each unit peaks at its tau."""
    if order > MAX_ORDER:
        raise ValueError(f"post takes an order up to {MAX_ORDER}, not {order}; cme is sharper")
    weights = taus.new_zeros(len(taus), 1, order + 1)
    weights[..., -1] = 1
    return Cascade((order / taus)[:, None], weights)
