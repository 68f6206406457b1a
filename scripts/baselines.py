"""Other ways to compute a working memory, for `benchmark.py`."""

from typing import Any

import torch
from torch import Tensor, nn

from laplace_nn import Timescales
from laplace_nn.ops.cpu.machine import allocate
from laplace_nn.ops.methods import METHODS


class FFTConvolution(nn.Module):
    """The same kernel, with its spectrum precomputed. The output stays in the FFT's own layout."""

    def __init__(self, scales: Timescales, steps: int) -> None:
        super().__init__()
        self.steps = steps
        self.spectrum = torch.fft.rfft(scales.kernel(torch.arange(steps)).T.float(), 2 * steps)

    def forward(self, x: Tensor) -> Tensor:
        product = torch.fft.rfft(x.mT, 2 * self.steps)[:, :, None] * self.spectrum
        return torch.fft.irfft(product)[..., : self.steps].permute(0, 3, 1, 2)


class TunedFFTConvolution(FFTConvolution):
    """With our layer's own tricks: tiles that stay in cache, an output in huge pages, and a
    backward pass written by hand."""

    def forward(self, x: Tensor) -> Tensor:
        rows = _TiledFFT.apply(x.mT.flatten(0, 1), self.spectrum)
        return rows.unflatten(0, (len(x), -1)).permute(0, 3, 1, 2)


class _TiledFFT(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, spectrum: Tensor) -> Tensor:
        (rows, steps), units = x.shape, len(spectrum)
        ctx.spectrum, ctx.height = spectrum, max(1, 2**19 // (steps * units))
        y = allocate(rows, units, steps, dtype=x.dtype)
        spectra = torch.fft.rfft(x, 2 * steps)[:, None]
        for source, target in zip(spectra.split(ctx.height), y.split(ctx.height), strict=True):
            target.copy_(torch.fft.irfft(source * spectrum)[..., :steps])
        return y

    @staticmethod
    def backward(ctx: Any, y: Tensor) -> tuple[Tensor, None]:
        steps, mirrored = y.shape[-1], ctx.spectrum.conj().resolve_conj()
        sums = [
            torch.fft.rfft(tile, 2 * steps).mul_(mirrored).sum(1) for tile in y.split(ctx.height)
        ]
        return torch.fft.irfft(torch.cat(sums))[:, :steps], None


class StepLoop(nn.Module):
    """The published approach: float64 integrators a step at a time, then finite differences.

    Unlike the published code, it computes its decay factors once.
    """

    def __init__(self, scales: Timescales) -> None:
        super().__init__()
        system = METHODS["finite_difference"](scales.taus.double(), scales.order)
        self.rates, self.inverse = system.rates[0], (system.weights[0] * system.rates).T
        self.decay = torch.exp(-self.rates)

    def forward(self, x: Tensor, dt: Tensor | None = None) -> Tensor:
        state, states = x.new_zeros(len(x), x.shape[2], len(self.rates), dtype=torch.float64), []
        pulses = (x if dt is None else x * dt[..., None]).double()[..., None].unbind(1)
        decays = (
            [self.decay] * len(pulses)
            if dt is None
            else torch.exp(-dt[..., None, None] * self.rates).unbind(1)
        )
        for pulse, decay in zip(pulses, decays, strict=True):
            states.append(state := torch.addcmul(pulse, state, decay))
        return (torch.stack(states) @ self.inverse).transpose(0, 1)

    def step(self, x: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        pulse = x[:, 0, :, None].double()
        state = pulse + 0 * self.decay if state is None else torch.addcmul(pulse, state, self.decay)
        return state @ self.inverse, state


class LSTM(nn.Module):
    """`nn.LSTM` with an output of `width`. It computes something else, and is there for scale."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(features, width, batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.lstm(x)[0]

    def step(self, x: Tensor, state: Any) -> tuple[Tensor, Any]:
        return self.lstm(x, state)
