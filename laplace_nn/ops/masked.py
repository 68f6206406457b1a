"""Chunks at a steady `dt`, with padding and resets, or of a length that a tracer hides.

Every lag is a whole number of steps, so all weights are rows of one small table.
"""

import torch
from torch import Tensor
from torch.nn import functional

from laplace_nn.ops.chunks import split
from laplace_nn.ops.system import System
from laplace_nn.ops.varying import Chunks


def lag_table(system: System, dt: float, longest: int) -> Tensor:
    """`[longest + 2,G,entries]`: a row of zeros, and then the lags from 0 to `longest` steps.

    A group's entries are its kernel `[U]`, read-out `[U,S]`, impulse `[S]` and change `[S,S]`.
    """
    ages = dt * torch.arange(longest + 1, dtype=torch.float64, device=system.rates.device)
    kernel = dt * system.kernel(ages).unflatten(1, system.weights.shape[:2])
    parts = kernel, system.readout(ages), dt * system.impulse(ages), system.change(ages)
    return functional.pad(torch.cat([part.flatten(2) for part in parts], 2), (0, 0, 0, 0, 1, 0))


class MaskedChunks(Chunks):
    """`table` is a `lag_table` for `size` variables a group, and its longest lag is the length of
    a chunk. `real` and `reset` are boolean, `[B,steps]`."""

    def __init__(
        self, table: Tensor, size: int, steps: int, real: Tensor | None, reset: Tensor | None
    ) -> None:
        super().__init__(steps, table.shape[0] - 2, reset, table.device)
        length, outputs = self.length, table.shape[2] // (size + 1) - size
        parts = table[: length + 2].split([outputs, outputs * size, size, size * size], 2)
        self._kernel, self._impulse = parts[0].flatten(1), parts[2]
        self._readout, self._change = (part.unflatten(2, (-1, size)) for part in parts[1::2])

        # A chunk's clock counts its real steps.
        every = table.new_ones(1, steps, dtype=torch.bool)
        self._real = split(every if real is None else real, length)
        self._clock = self._output_clock = self._real.cumsum(-1)
        if real is None:  # no output that is kept comes after the padding at the end
            self._output_clock = torch.arange(1, length + 1, device=table.device)[None, None]
        else:
            self.reaches = self.reaches & self._real[..., None, :]

    def _rows_within(self) -> Tensor:
        clock = self._output_clock
        return (clock[..., None] + 1 - clock[..., None, :]) * self.reaches

    def within(self) -> Tensor:
        return self._kernel[self._rows_within()]

    def pointed(self, pointers: Tensor) -> Tensor:
        rows = self._rows_within()[:, :, None].expand(*pointers.shape[:-1], -1)
        return (pointers @ self._kernel.T).gather(-1, rows)

    def read(self) -> Tensor:
        rows = self._output_clock + 1
        return self._readout[rows if self.continues is None else rows * self.continues]

    def inject(self) -> Tensor:
        reaches_end = self.reaches[:, :, -1] & self._real
        return self._impulse[(self._clock[..., -1:] + 1 - self._clock) * reaches_end]

    def change(self) -> Tensor:
        return self._change[self._clock[..., -1] + 1]
