"""A system with its time step: the one door to the scans."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from laplace_nn.ops import irregular, regular
from laplace_nn.ops.cpu import layout
from laplace_nn.ops.cpu import scan as cpu
from laplace_nn.ops.inspection import on_host
from laplace_nn.ops.system import System

TABLE_STEPS = 2**24  # the longest sequence that ready-made tables cover
BLOCK = 1024  # steps that a pass over a long stream holds at once
_PIECE = 2**21  # elements of the output, and of the weights where each step has its own


@dataclass(frozen=True)
class DiscreteSystem:
    """In its methods `x` is `[B,T,N]`, `gaps` is `[B,T]` or None for its own `dt`, and
    `state` is `[B,N,G,S]`. The state may be wider than the work, and keeps its dtype."""

    system: System
    dt: float
    dtype: torch.dtype = torch.float32  # the least to work in
    tables: regular.Tables | None = None  # made on demand where these do not fit

    def scan(self, x: Tensor, gaps: Tensor | None, state: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs `[B,T,N,L]` and the final state. `x` may be `[B,T,N,G]`, an input a group."""
        groups, per_group, variables = self.system.weights.shape
        size = (*x.shape[:3], groups * per_group)
        x = self._promote(x[..., None] if x.ndim == 3 else x)
        if math.prod(size) == 0:
            return x.expand(size) if x.shape[-1] == 1 else x, state
        sources = [x, state, self.system.rates] + ([] if gaps is None else [gaps])
        compiled = x.shape[-1] == 1 and cpu.applies(size, sources) and layout.supports(self.system)
        if compiled and gaps is None:
            return cpu.regular_scan(self._tables(x).packed, x[..., 0], state)
        if compiled and gaps is not None and cpu.takes_gaps(self.system, gaps):
            return cpu.irregular_scan(self.system, x[..., 0], gaps, state)

        # Pure torch. On a CPU it goes in pieces, whose temporaries stay in cache.
        length = size[1]
        if on_host(*sources):
            weights = 0 if gaps is None else irregular.CHUNK * groups * variables
            per_step = size[0] * (size[2] * size[3] + weights)
            length = regular.LANE * max(1, _PIECE // (per_step * regular.LANE))
        outputs = []
        if gaps is None:
            tables = self._tables(x[:, :length])
            for piece in x.split(length, 1):
                y, state = regular.regular_scan(tables, piece, state)
                outputs.append(y)
        else:
            for piece, dt in zip(x.split(length, 1), gaps.split(length, 1), strict=True):
                y, state = irregular.irregular_scan(self.system, piece, dt, state)
                outputs.append(y)
        return (torch.cat(outputs, 1) if len(outputs) > 1 else y), state

    def advance(self, x: Tensor, gaps: Tensor | None, state: Tensor) -> Tensor:
        """Only the final state."""
        for _, block, block_gaps in self.blocks(x, gaps, 4 * BLOCK):
            pulses = self._promote(block)
            if block_gaps is None:
                tables = self._tables(pulses)
                state = regular.borders(tables, pulses[..., None], state, regular.LANE)[1]
            else:
                state = irregular.advance(self.system, pulses, block_gaps, state)
        return state

    def blocks(
        self, x: Tensor, gaps: Tensor | None, length: int
    ) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """Cut a stream into blocks. Gaps seen to be all `dt` become None, which scans faster."""
        for start in range(0, x.shape[1], length):
            steps = slice(start, start + length)
            part = None if gaps is None else gaps[:, steps]
            if part is not None and on_host(part) and not part.requires_grad:
                part = None if (part == self.dt).all() else part
            yield steps, x[:, steps], part

    def durations(self, x: Tensor, gaps: Tensor | None) -> Tensor:
        """`gaps` spelled out, in float64."""
        if gaps is None:
            return x.new_full(x.shape[:2], self.dt, dtype=torch.float64)
        return gaps.double()

    def per_unit(self) -> "DiscreteSystem":
        """The same kernels, with a group for every unit."""
        return (
            self
            if self.system.weights.shape[1] == 1
            else DiscreteSystem(self.system.per_unit(), self.dt, self.dtype)
        )

    def _promote(self, x: Tensor) -> Tensor:
        return x.to(torch.promote_types(x.dtype, self.dtype))

    def _tables(self, x: Tensor) -> regular.Tables:
        if self.tables is None or self.tables.within.dtype != x.dtype or x.shape[1] > TABLE_STEPS:
            return regular.build_tables(self.system, self.dt, x.shape[1], x)
        return self.tables
