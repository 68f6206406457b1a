"""A chunk on the grid, run through a compiled loop. The work follows the number of events."""

import torch
from torch import Tensor

from laplace_nn.ops.cpu import machine
from laplace_nn.ops.cpu.layout import BLOCK
from laplace_nn.ops.future import cells
from laplace_nn.ops.future.model import Model, State, Steps
from laplace_nn.ops.future.pairs import Pairs
from laplace_nn.ops.system import round_like

_CROWDED = 4  # events a step, beyond which matrix products are faster
_ELEMENTS, _LONGEST = 2**22, 2048  # of the futures after all steps of a chunk, and its steps
_LARGEST = 2**26  # elements of the sums for M and N


def applies(model: Model, state: State, steps: Steps) -> bool:
    """Whether `Loop` can take these steps, whose values may be read, and is worth it."""
    return (
        cells.on_grid(state.due)
        and not state.phase.any()
        and int(steps.x.count_nonzero()) <= _CROWDED * steps.gaps.numel()
        and state.lags.numel() * (len(model.log_rho) - 1) <= _LARGEST
        and _program(model, steps.x) is not None
    )


def chunk_length(state: State) -> int:
    """A chunk copies the weights a few times, so it is long, or as long as memory allows."""
    return min(_LONGEST, max(_ELEMENTS, state.lags.numel()) // state.due.numel() + 1)


def _program(model: Model, x: Tensor) -> machine.Runnable | None:
    return machine.program("laplace_nn.ops.future.kernel", x.dtype, model.shared and model.learning)


class Loop(Pairs):
    """`M` and `N` are summed by lag, and transformed once at the end."""

    def advance(self) -> State:
        model, state, x = self.model, self.state, self.x
        (batch, steps, count), sets, size = x.shape, len(state.lags), state.due[0].numel()
        slab = size + -size % BLOCK
        spectrum = len(model.log_rho) if model.learning and model.recording else 0
        due = x.new_zeros(batch * self.span * count + BLOCK)
        due[:-BLOCK].view(batch, -1)[:, :size] = state.due.flatten(1)
        lags = x.new_zeros(sets, count, slab)
        lags[..., :size] = state.lags[:, 0].flatten(2)
        sums = x.new_zeros(2, spectrum, sets, count, slab)
        self._after = x.new_empty(batch, steps * model.reading, slab)

        # Rows that share their weights take each step together.
        now = self.group * steps + self.events[1]
        now, order = now.sort(stable=True)
        row, step, symbol = (index[order] for index in self.events)
        amounts, time, weights = x[row, step, symbol], self.time[row, step], self.weights[order]
        erased = torch.zeros_like(self.cell)
        if self.sequence is not None:
            erased = self.sequence.diff(prepend=erased[:, :1])
        shares = gains = x.new_empty(0)
        if spectrum:
            shares = self.shares()[row, :, step, symbol]
            gains = self.gains(model.log_rho).permute(0, 2, 3, 1)
        fading = [self.slowest] * 2
        if self.others is not None:
            fading = [self.faded * self.slowest, self.others * self.slowest]
        numbers = [
            sets,
            steps,
            count,
            slab,
            spectrum,
            model.learning,
            batch // sets * model.reading,
        ]
        tensors = [
            torch.searchsorted(now, torch.arange(sets * steps + 1, device="cpu")),
            erased,
            self.time * count,
            time * count,
            weights * slab,
            (weights - symbol) * slab + (time + 1) * count + symbol,
            self.first[order],
            self.last[order],
            (row * steps + step) * count,
            amounts,
            self.kept(self.slowest, amounts.abs()),
            shares,
            self.symbol * slab - self.when * count,
            self.symbol,
            self.content,
            gains,
            -self.slowest.expm1().to(x),
            *fading,
        ]
        run = _program(model, x)
        assert run is not None
        given = [tensor.contiguous() for tensor in tensors]
        threads = min(sets, torch.get_num_threads())
        run([*map(int, numbers), *given, due, lags, sums[0], sums[1], self._after], threads)

        last = due[self.time[:, -1:] * count + torch.arange(size, device="cpu")]
        state = self.moved_on(round_like(last, x).view(state.due.shape))
        if model.learning:
            state = state._replace(lags=round_like(lags[..., :size], x).reshape(state.lags.shape))
        if not spectrum:
            return state
        by_lag = sums[..., :size].unflatten(4, (self.width, count))
        return self.record(state, *self._transformed(by_lag, model.table).permute(0, 2, 1, 4, 3, 5))

    def after(self) -> Tensor:
        shape = self.state.due.shape[1:]
        return self._after[..., : shape.numel()].unflatten(2, shape)

    def transform(self) -> Tensor:
        return self._transformed(self.after()[:, :, 0], self.model.table[:, 1:].contiguous())

    @staticmethod
    def _transformed(masses: Tensor, table: Tensor) -> Tensor:
        """`[...,W,N]` as `[...,N,L]`, without the copy that `matmul` would make."""
        slabs = masses.flatten(0, -3).mT
        return torch.bmm(slabs, table.expand(len(slabs), -1, -1)).unflatten(0, masses.shape[:-2])
