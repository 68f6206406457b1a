"""The counts behind `LaplaceFuture.next_event`: each event with the one after it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from laplace_nn.core import checks, event_input
from laplace_nn.core.event_input import EventInput
from laplace_nn.core.future_state import Held
from laplace_nn.ops.future import successors
from laplace_nn.ops.future.table import Table

Symbols = Tensor | Sequence[int]


class NextPairs(NamedTuple):
    """The layer's constants for one call. It keeps no state: that comes in as `held`."""

    symbols: int
    dt: float
    rho: float | None  # None while the weights are frozen
    shared: bool

    def write(self, given: EventInput, held: Held) -> Held:
        """Its own parts of the state, after those steps."""
        x, (rows, steps) = given.x.detach(), given.x.shape[:2]
        checks.fits(f"a batch of {rows}", 48 * rows * self.symbols, x.device, "use fewer rows")
        empty = torch.zeros((), dtype=torch.float64, device=x.device)
        parts = {
            "latest": empty.expand(rows, self.symbols),
            "rank": empty.expand(rows, self.symbols),
            "elapsed": empty.expand(rows, 1),
            "successors": empty.expand(1 if self.shared else rows, 0, 5),
        }
        parts = {name: held.get(name, value).contiguous() for name, value in parts.items()}
        if not x.numel():
            return parts
        gaps = empty + self.dt if given.dt is None else given.dt.detach().double()
        table = self._table(parts)
        after = successors.advance(
            table,
            successors.Open(*(parts[name] for name in successors.Open._fields)),
            successors.events_of(x),
            gaps.expand(rows, steps),
            empty.bool().expand(rows, steps) if given.reset is None else given.reset,
            self.rho,
            self.shared,
        )
        return after._asdict() | {"successors": table.pack()}

    def ended(self, held: Held, mask: Tensor | None) -> Tensor:
        """The weights, once they have learned that nothing came in the rows of `mask`, or all."""
        none = torch.full_like(held["elapsed"], -1, dtype=torch.int64)
        ended = none < 0 if mask is None else torch.as_tensor(mask).to(none.device)[:, None]
        return self.write(EventInput(none, None, ended, None), held)["successors"]

    def forecast(
        self, held: Held, after: Symbols | None, elapsed: checks.Times | None, quantile: float
    ) -> tuple[Tensor, Tensor]:
        """The probability that each event is next, and that quantile of its wait."""
        table, cues, passed = self._cues(held, after)
        if elapsed is not None:
            given = checks.time_axis("elapsed", elapsed, passed.device)
            if len(given) not in (1, len(passed)):
                raise ValueError(f"elapsed must be one number, or {len(passed)}; got {len(given)}")
            passed = given.expand_as(passed)
        size = 16 * len(passed) * self.symbols
        checks.fits("the result", size, passed.device, "ask after fewer symbols at a time")
        return successors.forecast(table, cues, passed, quantile)

    def pending(self, held: Held) -> tuple[Tensor, Tensor]:
        """How likely the next event is to come in each cell of waits, and in how long."""
        table, cues, elapsed = self._cues(held, None)
        ahead = successors.outlook(table, cues, elapsed)
        mass, time = successors.pending(ahead, len(elapsed) * self.symbols)
        return mass.unflatten(0, (len(elapsed), -1)), time.unflatten(0, (len(elapsed), -1))

    def transitions(self, held: Held) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The source, target, weight and mean wait of every cell."""
        table = self._table(held)
        (_, source, target, _), (weight, moment) = table.indices(), table.values().unbind(1)
        return source, target + successors.END, weight.clone(), moment / weight

    def _cues(self, held: Held, after: Symbols | None) -> tuple[Table, successors.Events, Tensor]:
        """The arguments of `successors.outlook`."""
        table = self._table(held)
        if after is None:
            if "latest" not in held:
                raise ValueError(
                    "this layer holds no events; write() something first, or give after="
                )
            cues, elapsed = successors.events_of(held["latest"][:, None]), held["elapsed"][:, 0]
        else:
            symbols = torch.atleast_1d(torch.as_tensor(after, device=table.keys.device))
            known = event_input.are_symbols(symbols, 1) and (symbols.long() < self.symbols).all()
            if not known or (symbols < 0).any():
                raise ValueError(f"after must be symbols [Q], from 0 to {self.symbols - 1}")
            if not self.shared and len(symbols) != table.sizes[0]:
                raise ValueError(f"after needs one symbol for each of the {table.sizes[0]} rows")
            cues = successors.events_of(symbols.long()[:, None])
            elapsed = torch.zeros_like(cues.amount)
        return table, cues if self.shared else cues._replace(step=cues.row), elapsed

    def _table(self, held: Held) -> Table:
        return Table(held["successors"], successors.sizes(self.symbols))
