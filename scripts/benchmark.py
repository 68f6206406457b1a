"""`WorkingMemory` beside an FFT convolution, the published step loop, an LSTM and the floor.

python scripts/benchmark.py
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from baselines import LSTM, FFTConvolution, StepLoop, TunedFFTConvolution
from measure import best_times, peak_bytes, print_table
from torch import Tensor

from laplace_nn import Timescales, WorkingMemory
from laplace_nn.ops.cpu.machine import allocate

SHAPES = [(8, 1024, 32, 32), (4, 4096, 16, 32), (1, 16384, 16, 32)]  # B, T, N, L
OURS, FFT, TUNED, LOOP = "WorkingMemory", "FFT convolution", "FFT convolution, tuned", "step loop"
OURS_DT, LOOP_DT = "WorkingMemory, dt=[B,T]", "step loop, dt=[B,T]"
Model = Callable[[Tensor], Tensor]


def training_pass(model: Model, x: Tensor) -> Callable[[], None]:
    """Forward plus backward, with a gradient in the layout of the model's own output."""

    def run() -> None:
        y = model(x.detach().requires_grad_())
        y.backward(y.detach())  # the gradient of half the sum of squares, at no cost

    return run


def compare(batch: int, steps: int, features: int, units: int) -> dict[str, str]:
    """Print one shape's table, and return its ratios."""
    scales = Timescales(5, 1000, units, order=8)
    x, dt = torch.randn(batch, steps, features), 0.5 + torch.rand(batch, steps)
    ours, loop, lstm = WorkingMemory(scales), StepLoop(scales), LSTM(features, features * units)
    models: dict[str, Model] = {
        OURS: ours,
        FFT: FFTConvolution(scales, steps),
        TUNED: TunedFFTConvolution(scales, steps),
        LOOP: loop,
        "nn.LSTM of width N * L": lstm,
        OURS_DT: partial(ours, dt=dt),
        LOOP_DT: partial(loop, dt=dt),
    }
    for name in (FFT, TUNED):  # the race is between equal results
        leaf = x.clone().requires_grad_()
        pair = [
            (y := model(leaf), torch.autograd.grad(y, leaf, y)) for model in (ours, models[name])
        ]
        torch.testing.assert_close(*pair, atol=1e-4, rtol=1e-4)

    floor = "only writing the output"
    with torch.no_grad():
        runs: dict[str, Callable[[], Any]] = {
            name: partial(model, x) for name, model in models.items()
        }
        runs[floor] = lambda: allocate(batch, steps, features, units, dtype=x.dtype).fill_(1)
        forward = best_times(runs)
        lengths = best_times({str(n): partial(ours, x.repeat(1, n, 1)) for n in (1, 10, 100)})
    passes = {name: training_pass(model, x) for name, model in models.items()}
    both = best_times(passes)
    memory = {name: peak_bytes(run) / (4 * x.numel() * units) for name, run in passes.items()}

    def cell(values: dict[str, float], name: str, scale: float, form: str) -> str:
        return form.format(values[name] * scale) if name in values else ""

    print_table(
        f"B, T, N, L = {batch}, {steps}, {features}, {units}",
        ["", "forward", "forward + backward", "peak memory / output"],
        (
            [
                name,
                cell(forward, name, 1e3, "{:,.1f} ms"),
                cell(both, name, 1e3, "{:,.1f} ms"),
                cell(memory, name, 1, "{:.1f}"),
            ]
            for name in runs
        ),
    )
    ratios = {
        f"{FFT}, forward": forward[FFT] / forward[OURS],
        f"{FFT}, forward + backward": both[FFT] / both[OURS],
        f"{TUNED}, forward": forward[TUNED] / forward[OURS],
        f"{TUNED}, forward + backward": both[TUNED] / both[OURS],
        f"{LOOP}, forward": forward[LOOP] / forward[OURS],
        f"{LOOP}, forward, both with dt=[B,T]": forward[LOOP_DT] / forward[OURS_DT],
        f"{OURS} on ten times the steps": lengths["10"] / lengths["1"],
        "and on ten times those again": lengths["100"] / lengths["10"],
    }
    return {name: f"{ratio:.1f}" for name, ratio in ratios.items()}


def main() -> None:
    torch.manual_seed(0)
    columns = [compare(*shape) for shape in SHAPES]
    rows = ([name, *(column[name] for column in columns)] for name in columns[0])
    print_table("Time as a multiple of ours", ["", *map(str, SHAPES)], rows)


if __name__ == "__main__":
    main()
