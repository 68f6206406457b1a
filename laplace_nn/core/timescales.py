"""The description of a timeline: where its units lie, and how they are computed."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.ops.methods import METHODS
from laplace_nn.ops.system import System

_MAX_UNITS = 10_000
_TAU_RANGE = (1e-12, 1e15)  # float32 must hold the rates
# How much a method's weights may magnify the state's rounding errors, for each dtype.
_MAX_CANCELLATION = {torch.float32: 50.0, torch.float64: 5e12}

if TYPE_CHECKING:  # a number, once built
    _Count = int
else:
    _Count = int | None


@dataclass(frozen=True)
class Timescales:
    """`n_taus` units whose peak times run from `tau_min` to `tau_max`, log-spaced.

    With the default method, unit j answers a pulse of age a with
    `tau_j^g * s (s a)^k exp(-s a) / k!`, where `s = k / tau_j` and `k = order`.

    Args:
        tau_min, tau_max: in the unit of the layer's `dt`.
        n_taus: the number of units, L. By default they lie a third of their width apart, so that
            no age falls between two: 2.5 for each doubling, at the default order. To count them
            anew in `dataclasses.replace`, pass None.
        order: how sharp the units are. It is k for `post` and `finite_difference`, the number
            of complex nodes for `cme`, and the (even) number of terms for `stehfest`.
        method: how the Laplace transform is inverted.
        g: at 0 every kernel has area 1; at 1 all are equally high.

    Examples:
        >>> Timescales(1, 100, 3).taus
        tensor([  1.,  10., 100.])
        >>> Timescales(2, 100).n_taus
        16
    """

    tau_min: float
    tau_max: float
    n_taus: _Count = None  # type: ignore[assignment]
    order: int = 8
    method: str = "post"
    g: float = 0.0

    def __post_init__(self) -> None:
        for name in ("tau_min", "tau_max"):
            object.__setattr__(self, name, checks.positive(name, getattr(self, name)))
        object.__setattr__(self, "order", checks.count("order", self.order))
        object.__setattr__(self, "g", checks.finite("g", self.g))
        span = f"tau_min={self.tau_min:g}, tau_max={self.tau_max:g}"
        if self.tau_min > self.tau_max:
            raise ValueError(f"tau_min must not exceed tau_max; got {span}")
        if self.tau_min < _TAU_RANGE[0] or self.tau_max > _TAU_RANGE[1]:
            raise ValueError(f"taus must lie within {_TAU_RANGE}; got {span}")
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}; got {self.method!r}")
        count = self._enough_units() if self.n_taus is None else self.n_taus
        object.__setattr__(self, "n_taus", checks.count("n_taus", count))
        if (self.n_taus == 1) != (self.tau_min == self.tau_max):
            raise ValueError(
                f"n_taus must be 1 if and only if tau_min equals tau_max; "
                f"got n_taus={self.n_taus}, {span}"
            )
        if self.n_taus > _MAX_UNITS:
            raise ValueError(f"n_taus must be at most {_MAX_UNITS}, not {self.n_taus}")
        if max(abs(self.g * math.log10(tau)) for tau in (self.tau_min, self.tau_max)) > 20:
            raise ValueError(f"g={self.g:g} takes tau^g out of float32's range at {span}")
        design(self)

    def _enough_units(self) -> int:
        if self.method == "finite_difference":  # it takes its derivatives between the units
            spacing = 0.3 / self.order
        else:
            spacing = design(Timescales(1, 1, 1, self.order, self.method)).width / 3
        return 1 + math.ceil(math.log(self.tau_max / self.tau_min) / spacing)

    @property
    def taus(self) -> Tensor:
        """The peak times, `[L]`."""
        return design(self).taus.to(torch.get_default_dtype(), copy=True)

    @property
    def rates(self) -> Tensor:
        """The rate s of each unit's leaky integrator, `[L]`."""
        system = design(self).system
        return system.integrators(system.rates).to(torch.get_default_dtype(), copy=True)

    @property
    def state_dtype(self) -> torch.dtype:
        """float32, or float64 where the method's weights cancel too many digits for float32."""
        return design(self).dtype

    def kernel(self, ages: Tensor | float) -> Tensor:
        """Each unit's response to a pulse of area 1 at the given ages: `[...,L]`, float64."""
        age = torch.as_tensor(ages, dtype=torch.float64).cpu()
        return design(self).system.kernel(age.clamp(min=0)) * (age >= 0)[..., None]


class Design(NamedTuple):
    """What follows from a `Timescales`. The tensors are float64, on the CPU, and shared."""

    taus: Tensor
    system: System
    dtype: torch.dtype  # the least that the state needs
    width: float  # a kernel's full width at half height, as a share of its tau


@lru_cache(maxsize=64)
def design(scales: Timescales) -> Design:
    """Work out the constants, and refuse a method that float64 cannot carry."""
    with torch.device("cpu"), torch.inference_mode(False):
        position = torch.linspace(0, 1, scales.n_taus, dtype=torch.float64)
        taus = scales.tau_min ** (1 - position) * scales.tau_max**position
        system = METHODS[scales.method](taus, scales.order)
        gain = (taus**scales.g).view(*system.weights.shape[:2], 1)
        system = replace(system, weights=system.weights * gain)

        # All units have one shape, so the first speaks for them.
        first = replace(system, rates=system.rates[:1], weights=system.weights[:1, :1])
        share = torch.linspace(0, 6, 3001, dtype=torch.float64)
        terms = first.impulse(share * taus[0])[:, 0] * first.weights[0]
        kernel = terms.sum(-1)
        width = float((kernel > kernel.max() / 2).sum() * share[1])
        # No kernel peaks above 40 / tau, unless rounding errors are all that is left of it.
        peak = kernel.max().clamp(max=40 * gain[0, 0, 0] / taus[0])
        cancellation = float(terms.abs().sum(-1).max() / peak)
    for dtype, limit in _MAX_CANCELLATION.items():
        if cancellation <= limit:
            return Design(taus, system, dtype, width)
    raise ValueError(
        f"{scales.method} cannot be accurate at order {scales.order} with these units: its weights "
        f"cancel {math.log10(cancellation):.0f} of float64's 16 digits. Lower the order or "
        'n_taus, or use method="post"'
    )
