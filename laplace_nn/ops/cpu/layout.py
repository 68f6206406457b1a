"""How the compiled scan wants its weights and state laid out."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.methods.cme import Harmonics
from laplace_nn.ops.methods.integrators import Integrators, Leads
from laplace_nn.ops.methods.post import Cascade
from laplace_nn.ops.system import System

CHUNK = 8  # steps
BLOCK = 16  # units that lie side by side in memory
MAX_STATE = 64  # variables a unit; the program grows with its square
REAL, RESET = 1, 2  # the bits of a step's mark
KINDS = {Cascade: "cascade", Harmonics: "harmonics", Integrators: "integrators", Leads: "leads"}


class Variant(NamedTuple):
    """All that is fixed in a compiled program."""

    dtype: torch.dtype
    state_dtype: torch.dtype
    size: int  # S
    kind: str  # of system, from KINDS
    backward: bool = False
    irregular: bool = False  # a cascade or leads, whose weights are worked out from the gaps
    learning: bool = False  # the weights need a gradient

    def coupled(self) -> list[tuple[int, int]]:
        """The entries of `System.change` that are not always zero."""
        pairs = product(range(self.size), repeat=2)
        if self.kind == "cascade":
            return [(s, other) for s, other in pairs if other <= s]
        apart = self.size // 2 if self.kind == "harmonics" else 0  # a cosine and its sine
        return [(s, r) for s, r in pairs if s == r or (s and r and abs(s - r) == apart)]


class Entries(NamedTuple):
    """Where each weight of a chunk stands, for `size` state variables."""

    size: int

    def within(self, t: int, u: int) -> int:
        return t * CHUNK + u

    def read(self, t: int, s: int) -> int:
        return self.within(CHUNK, 0) + t * self.size + s

    def inject(self, s: int, u: int) -> int:
        return self.read(CHUNK, 0) + s * CHUNK + u

    def change(self, s: int, earlier: int) -> int:
        return self.inject(self.size, 0) + s * self.size + earlier

    @property
    def total(self) -> int:
        return self.change(self.size, 0)


class Columns(NamedTuple):
    """Where each weight stands in a row of a `lag_table`, for one output a group."""

    size: int
    kernel: int = 0

    def readout(self, s: int) -> int:
        return 1 + s

    def impulse(self, s: int) -> int:
        return self.readout(self.size) + s

    def change(self, s: int, earlier: int) -> int:
        return self.impulse(self.size) + s * self.size + earlier

    @property
    def total(self) -> int:
        return self.change(self.size, 0)


def supports(system: System) -> bool:
    """Every unit has a state of its own, of moderate size."""
    return type(system) in KINDS and system.weights.shape[2] <= MAX_STATE


def padded(values: Tensor) -> Tensor:
    """`[...,L]` with zeros up to a whole number of blocks."""
    return functional.pad(values, (0, -values.shape[-1] % BLOCK))
