"""The linear system that every inversion method comes down to."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

# Weights below this are set to zero: denormal numbers slow a CPU many times over.
NEGLIGIBLE = 1e-30
_ELEMENTS = 2**22  # of the largest temporary in `timeline_of`


@dataclass(frozen=True)
class System(ABC):
    """G independent groups, each with S state variables and U read-outs; L = G * U units.

    A method gives every unit a group of its own (U = 1), or lets all share one (G = 1).
    The constants are float64, and so is every result. Ages have any shape, and are >= 0.
    """

    rates: Tensor  # [G, ...], per unit of time; the first column is the rate of state variable 0
    weights: Tensor  # [G,U,S]

    @abstractmethod
    def impulse(self, age: Tensor) -> Tensor:
        """The state that a pulse of area 1 leaves after `age`: `[...,G,S]`."""

    @abstractmethod
    def change(self, age: Tensor) -> Tensor:
        """`exp(A * age) - I`, `[...,G,S,S]`.

        Without the identity, float32 keeps rates that `exp(-s * dt)` would round away.
        """

    def areas(self, gaps: Tensor) -> Tensor:
        """The pulse that an input of 1 stands for, after each gap: `[...,1]`, or `[...,G]`."""
        return gaps[..., None]

    def propagator(self, age: Tensor) -> Tensor:
        """`exp(A * age)`, `[...,G,S,S]`."""
        size = self.weights.shape[-1]
        return self.change(age) + torch.eye(size, dtype=age.dtype, device=age.device)

    def readout(self, age: Tensor) -> Tensor:
        """The map from a state to the outputs `age` later: `[...,G,U,S]`."""
        return self.weights @ self.propagator(age)

    def kernel(self, age: Tensor) -> Tensor:
        """The outputs `age` after a pulse of area 1: `[...,L]`."""
        return torch.einsum("gus,...gs->...gu", self.weights, self.impulse(age)).flatten(-2)

    def integrators(self, values: Tensor) -> Tensor:
        """From one value per state variable, pick each unit's leaky integrator: `[...,L]`."""
        return values[..., 0]

    def transform(self, state: Tensor) -> Tensor:
        """Plain `F(s)`, `[...,L]`. The state holds `s * F(s)`."""
        return self.integrators(state) / self.integrators(self.rates).to(state)

    def per_unit(self) -> "System":
        """The same kernels, with a group for every unit."""
        shared = self.weights.shape[1]
        return type(self)(
            self.rates.repeat_interleave(shared, 0), self.weights.flatten(0, 1)[:, None]
        )


@dataclass(frozen=True)
class Exposed(System):
    """Another system, with its whole state as the outputs (U = S)."""

    inner: System

    @classmethod
    def of(cls, system: System) -> "Exposed":
        groups, _, size = system.weights.shape
        identity = torch.eye(size, dtype=system.rates.dtype, device=system.rates.device)
        return cls(system.rates, identity.expand(groups, size, size), system)

    def impulse(self, age: Tensor) -> Tensor:
        return self.inner.impulse(age)

    def change(self, age: Tensor) -> Tensor:
        return self.inner.change(age)

    def readout(self, age: Tensor) -> Tensor:
        return self.propagator(age)

    def kernel(self, age: Tensor) -> Tensor:
        return self.impulse(age).flatten(-2)


def round_like(weights: Tensor, like: Tensor) -> Tensor:
    """Round float64 weights to the dtype of `like`, on its device."""
    weights = weights.to(like)
    # Flushing would also cut the slope of a kernel at age 0, which a gradient needs.
    return weights if weights.requires_grad else functional.hardshrink(weights, NEGLIGIBLE)


def translate(system: System, state: Tensor, delta: Tensor) -> Tensor:
    """Let time pass without input (Eq. 8). `delta` broadcasts to the axes before `[N,G,S]`."""
    return state + torch.einsum(
        "...gst,...ngt->...ngs", round_like(system.change(delta), state), state
    )


def invert(system: System, state: Tensor) -> Tensor:
    """Read the timeline `[...,L]` from a state `[...,G,S]`."""
    return (
        torch.einsum("gus,...gs->...gu", system.weights.to(state), state).flatten(-2).contiguous()
    )


def timeline_of(system: System, areas: Tensor, ages: Tensor) -> Tensor:
    """The timeline `[...,L]` of pulses with these `areas` `[...,W]`, at `ages` that broadcast."""
    size = ages[..., 0].numel() * system.weights[:, 0].numel()
    length = max(1, _ELEMENTS // max(size, 1))
    terms = [
        torch.einsum("...w,...wl->...l", part.double(), system.kernel(its_ages.double()))
        for part, its_ages in zip(areas.split(length, -1), ages.split(length, -1), strict=True)
    ]
    return torch.stack(terms).sum(0).to(areas.dtype)
