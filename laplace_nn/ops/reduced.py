"""A system in the reduced basis of `basis.py`: the same outputs from fewer state variables."""

from dataclasses import dataclass

import torch
from torch import Tensor

from laplace_nn.ops.system import System


@dataclass(frozen=True)
class Reduced(System):
    """One group of R variables, which all L units read. Its kernels are the exact ones."""

    inner: System
    project: Tensor  # [R,G,S]
    lift: Tensor  # [R,G,S]

    @classmethod
    def of(cls, system: System, basis: Tensor) -> "Reduced":
        project, lift = basis.unflatten(-1, (system.weights.shape[0], -1)).unbind()
        weights = torch.einsum("gus,rgs->gur", system.weights, lift).flatten(0, 1)
        return cls(system.rates, weights[None], system, project, lift)

    def impulse(self, age: Tensor) -> Tensor:
        return (self.inner.impulse(age).flatten(-2) @ self.project.flatten(1).T)[..., None, :]

    def change(self, age: Tensor) -> Tensor:
        moved = torch.einsum("...gst,qgt->...gsq", self.inner.change(age), self.lift)
        return torch.einsum("rgs,...gsq->...rq", self.project, moved)[..., None, :, :]

    def readout(self, age: Tensor) -> Tensor:
        rows = torch.einsum("...gus,rgs->...gur", self.inner.readout(age), self.lift)
        return rows.flatten(-3, -2)[..., None, :, :]

    def kernel(self, age: Tensor) -> Tensor:
        return self.inner.kernel(age)
