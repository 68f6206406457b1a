"""The paper's model inside a `LaplaceFuture`: every pair of events within the horizon."""

from typing import NamedTuple

import torch
from torch import Tensor

from laplace_nn.core import checks
from laplace_nn.core.bad_values import mark_invalid
from laplace_nn.core.event_input import EventInput
from laplace_nn.core.future_state import Held, Layout
from laplace_nn.core.module import full_precision
from laplace_nn.ops.future import cells, stream, traced
from laplace_nn.ops.future.model import Model, State, Steps


class AllPairs(NamedTuple):
    """The layer's constants for one call. It keeps no state: that comes in as `held`."""

    layout: Layout
    rates: Tensor  # [L], for each unit of time
    log_rho: Tensor
    dt: float
    learning: bool
    precision: torch.dtype

    def write(self, given: EventInput, held: Held) -> Held:
        """What is held after those steps."""
        for part in given.pieces(self.layout.count):
            model, state, steps = self._prepare(part, held)
            with full_precision(part.x):
                state = stream.write(model, state, steps) if part.x.numel() else state
            held = held | state._asdict()
        return held

    def scan(self, given: EventInput, held: Held, recording: bool) -> tuple[Tensor, State]:
        """`F+` after every step, and the next state, which is whole only if `recording`."""
        model, state, steps = self._prepare(given, held)
        x, units = steps.x, self.layout.units
        if not x.numel():
            return x[..., None].expand(*x.shape, units), state
        per_input = units
        if torch.is_grad_enabled() and any(v.requires_grad for v in (x, steps.gaps, model.rates)):
            per_input += self.layout.width * (12 if cells.on_grid(state.due) else 48 + 3 * units)
        size = x.numel() * x.element_size() * per_input
        checks.fits("F+ at every step", size, x.device, "pass fewer steps at a time, or use write")
        with full_precision(x):
            y, after = traced.scan(model._replace(recording=recording), state, steps)
        return mark_invalid(y, given.valid), after

    def missed(self, given: EventInput, held: Held) -> Tensor:
        """What falls due in each step, and does not happen."""
        model, state, steps = self._prepare(given, held)
        with full_precision(given.x):
            y = stream.missed(model, state, steps) if given.x.numel() else torch.zeros_like(steps.x)
        return mark_invalid(y, given.valid)

    def transform(self, held: Held) -> Tensor:
        """`F+` now."""
        due, rates = held["due"], self.rates * self.layout.resolution
        with full_precision(due):
            table = cells.decays(rates, self.layout.width, due)
            return cells.transform(due, rates, table, held["phase"][:, 0]).contiguous()

    def pending(self, held: Held) -> tuple[Tensor, Tensor]:
        """How many events each cell expects, and in how long."""
        due = held["due"]
        mass, distance = cells.contents(due.double(), held["phase"][:, 0])
        standing, time = (distance > cells.ARRIVED) & (mass != 0), distance * self.layout.resolution
        mass, time = (torch.where(standing, v, 0).mT for v in (mass, time))
        return mass.to(due.dtype).contiguous(), time.to(due.dtype).contiguous()

    def times(self, held: Held) -> Tensor | None:
        """The time of each cell `[W]`, if that is the same for all rows and symbols."""
        if not cells.on_grid(due := held["due"]):
            return None
        cell = torch.arange(-1, self.layout.width - 1, dtype=torch.float64, device=due.device)
        return cell.clamp(min=0) * self.layout.resolution

    def _prepare(self, given: EventInput, held: Held) -> tuple[Model, State, Steps]:
        """The arguments of a `stream` function."""
        layout, dtype = self.layout, held["lags"].dtype if "lags" in held else self.precision
        x = given.amounts(layout.count, torch.promote_types(given.x.dtype, dtype))
        gaps, whole = layout.gaps(x, None if given.masked else given.dt, self.dt)
        if given.masked and given.dt is not None:
            gaps = gaps * (given.dt != 0)
        if given.valid is not None:
            gaps = torch.where(given.valid[:, None], gaps, 0)
        rates = torch.nn.functional.pad(self.rates, (1, 0)) * layout.resolution
        state = layout.start(held, x, whole, stream.may_read(x, gaps, rates, *held.values()))
        table = cells.decays(rates, layout.width, x)
        model = Model(rates, table, self.log_rho, self.learning, layout.shared)
        return model, state, Steps(x, gaps, given.reset)
