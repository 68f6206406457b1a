"""A system with its time step: the one door to the scans."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from laplace_nn.ops import irregular, regular, varying
from laplace_nn.ops.chunks import pieces
from laplace_nn.ops.cpu import scan as cpu
from laplace_nn.ops.cpu import step as cpu_step
from laplace_nn.ops.inspection import is_symbolic, on_host
from laplace_nn.ops.masked import MaskedChunks, lag_table
from laplace_nn.ops.methods.integrators import Leads
from laplace_nn.ops.system import System, round_like

TABLE_STEPS = 2**24  # the longest sequence that ready-made tables cover
BLOCK = 1024  # steps that a pass over a long stream holds at once
_PIECE = 2**21  # elements of the output, and of the weights where each step has its own


@dataclass(frozen=True)
class DiscreteSystem:
    """In its methods `x` is `[B,T,N]` and `state` is `[B,N,G,S]`. The state may be wider than the
    work, and keeps its dtype. `gaps` is `[B,T]`, or None for its own `dt`; a boolean one is true
    for a step of that `dt`, and false for padding. `Leads` always take times, `[B or 1,T]`."""

    system: System
    dt: float
    dtype: torch.dtype = torch.float32  # the least to work in
    tables: regular.Tables | None = None  # made on demand where these do not fit

    def scan(
        self, x: Tensor, gaps: Tensor | None, state: Tensor, reset: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The outputs `[B,T,N,L]` and the final state. `x` may be `[B,T,N,G]`, an input a group.

        The state is cleared before each step where the boolean `reset` `[B,T]` is true.
        """
        x, gaps = self._promote(x), self.simplest(gaps)
        if not x.numel():
            outputs = self.system.weights.shape[0] * self.system.weights.shape[1]
            return (x[..., None].expand(*x.shape, outputs) if x.ndim == 3 else x), state
        if x.shape[1] == 1 and gaps is None:
            if reset is not None:
                state, reset = torch.where(reset[..., None, None], 0, state), None
            if (stepped := self.step(x, state)) is not None:
                return stepped
        if x.ndim == 4 or not cpu.applies(self.system, x, gaps, state):
            return self._plain_scan(x, gaps, state, reset)

        def plain(  # in quotes, since torch 2.9 cannot compile a union
            system: System, x: Tensor, gaps: "Tensor | None", state: Tensor
        ) -> tuple[Tensor, Tensor]:
            return replace(self, system=system)._plain_scan(x, gaps, state, reset)

        table = self.tables.by_lag if self.tables and self._has_tables(x) else None
        gaps = None if gaps is None else gaps.expand(x.shape[:2])
        return cpu.scan(self.system, self.dt, table, x, gaps, state, reset, plain)

    def step(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor] | None:
        """`scan` of one steady step in one compiled call, or None where there is no such call."""
        if self.tables is None:
            return None
        return cpu_step.step(self.system, self.tables.by_lag, x, state)

    def simplest(self, gaps: Tensor | None) -> Tensor | None:
        """Gaps seen to be all `dt` become None, and all `dt` or 0 boolean, which scans faster."""
        if gaps is None or gaps.requires_grad or not on_host(gaps):
            return gaps
        if isinstance(self.system, Leads):
            return gaps
        real = gaps if gaps.dtype == torch.bool else gaps == self.dt
        if real.all():
            return None
        return real if real is gaps or (real | (gaps == 0)).all() else gaps

    def _plain_scan(
        self, x: Tensor, gaps: Tensor | None, state: Tensor, reset: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """In torch's operators. On a CPU it goes in pieces, whose temporaries stay in cache."""
        x = x[..., None] if x.ndim == 3 else x
        alike = gaps is None and reset is None and not is_symbolic(x.shape[1])  # all the chunks
        groups, per_group, size = self.system.weights.shape
        parts: list[tuple[Any, ...]] = [(x, gaps, reset)]
        if on_host(x, state, self.system.rates):
            weights = 0 if alike else varying.CHUNK * groups * size
            per_step = x.shape[0] * (x.shape[2] * groups * per_group + weights)
            parts = pieces(regular.LANE * max(1, _PIECE // (per_step * regular.LANE)), *parts[0])
        tables = self._tables(parts[0][0]) if alike else None
        outputs = []
        for piece, dt, cuts in parts:
            if tables is not None:
                y, state = regular.regular_scan(tables, piece, state)
            elif dt is None or dt.dtype == torch.bool:
                chunks = MaskedChunks(self._lag_table(x), size, piece.shape[1], dt, cuts)
                y, state = varying.varying_scan(chunks, piece, state)
            else:
                y, state = irregular.irregular_scan(self.system, piece, dt, state, cuts)
            outputs.append(y)
        return (torch.cat(outputs, 1) if len(outputs) > 1 else y), state

    def advance(self, x: Tensor, gaps: Tensor | None, state: Tensor) -> Tensor:
        """Only the final state."""
        for _, block, block_gaps in self.blocks(x, gaps, 4 * BLOCK):
            pulses = self._promote(block)
            if block_gaps is None and not is_symbolic(block.shape[1]):
                tables = self._tables(pulses)
                state = regular.borders(tables, pulses[..., None], state, regular.LANE)[1]
            else:
                durations = self.durations(block, block_gaps)
                state = irregular.advance(self.system, pulses, durations, state)
        return state

    def blocks(
        self, x: Tensor, gaps: Tensor | None, length: int
    ) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """Cut a stream into blocks, with their `simplest` gaps. A symbolic length stays whole."""
        if is_symbolic(x.shape[1]):
            yield slice(None), x, gaps
            return
        for start in range(0, x.shape[1], length):
            steps = slice(start, start + length)
            yield steps, x[:, steps], None if gaps is None else self.simplest(gaps[:, steps])

    def durations(self, x: Tensor, gaps: Tensor | None) -> Tensor:
        """`gaps` spelled out, in float64."""
        if gaps is None:
            return x.new_full(x.shape[:2], self.dt, dtype=torch.float64)
        return gaps.double() * self.dt if gaps.dtype == torch.bool else gaps.double()

    def per_unit(self) -> "DiscreteSystem":
        """The same kernels, with a group for every unit."""
        return (
            self
            if self.system.weights.shape[1] == 1
            else DiscreteSystem(self.system.per_unit(), self.dt, self.dtype)
        )

    def _promote(self, x: Tensor) -> Tensor:
        return x.to(torch.promote_types(x.dtype, self.dtype))

    def _has_tables(self, x: Tensor) -> bool:
        return self.tables is not None and self.tables.within.dtype == x.dtype

    def _tables(self, x: Tensor) -> regular.Tables:
        if self.tables and self._has_tables(x) and x.shape[1] <= TABLE_STEPS:
            return self.tables
        return regular.build_tables(self.system, self.dt, x.shape[1], x, by_lag=False)

    def _lag_table(self, x: Tensor) -> Tensor:
        if self.tables and self._has_tables(x):
            return self.tables.by_lag
        return round_like(lag_table(self.system, self.dt, varying.CHUNK), x)
