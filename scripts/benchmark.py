"""`WorkingMemory` beside an FFT convolution, the published step loop, an LSTM and the floor.

python scripts/benchmark.py
"""

import time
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
MASKED, PACKED = "WorkingMemory, padding mask", "WorkingMemory, padding and resets"
TAUS, GAPS = "WorkingMemory, learning the taus", "WorkingMemory, learning dt"
SMALL_LSTM, LARGE_LSTM = "nn.LSTM of width N", "nn.LSTM of width N * L"
BUDGET = 0.2  # seconds for each figure
timed = partial(best_times, budget=BUDGET, clock=time.process_time)
Model = Callable[[Tensor], Tensor]


def training_pass(model: Model, x: Tensor) -> Callable[[], None]:
    """Forward plus backward, with a gradient in the layout of the model's own output."""

    def run() -> None:
        y = model(x.detach().requires_grad_())
        y.backward(y.detach())  # the gradient of half the sum of squares, at no cost

    return run


def streaming(step: Callable[[Tensor, Any], tuple[Tensor, Any]], x: Tensor) -> Callable[[], Any]:
    """One step from a state in mid-stream."""
    sample = x[:, :1].clone()
    return partial(step, sample, step(sample, None)[1])


def compare(batch: int, steps: int, features: int, units: int) -> dict[str, str]:
    """Print one shape's table, and return its ratios."""
    scales = Timescales(5, 1000, units, order=8)
    x, dt = torch.randn(batch, steps, features), 0.5 + torch.rand(batch, steps)
    real, reset = torch.rand(batch, steps) < 0.8, torch.rand(batch, steps) < 0.01
    ours, loop = WorkingMemory(scales), StepLoop(scales)
    lstms = {SMALL_LSTM: LSTM(features, features), LARGE_LSTM: LSTM(features, features * units)}
    models: dict[str, Model] = {
        OURS: ours,
        MASKED: partial(ours, dt=real),
        PACKED: partial(ours, dt=real, reset=reset),
        OURS_DT: partial(ours, dt=dt),
        TAUS: WorkingMemory(scales, learnable=True),
        GAPS: partial(ours, dt=dt.clone().requires_grad_()),
        FFT: FFTConvolution(scales, steps),
        TUNED: TunedFFTConvolution(scales, steps),
        LOOP: loop,
        LOOP_DT: partial(loop, dt=dt),
        **lstms,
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
        forward = timed({name: run for name, run in runs.items() if "learning" not in name})
        steppers = {OURS: ours.scan, LOOP: loop.step} | {k: v.step for k, v in lstms.items()}
        latency = timed({name: streaming(step, x) for name, step in steppers.items()})
        lengths = timed({str(n): partial(ours, x.repeat(1, n, 1)) for n in (1, 10, 100)})
    passes = {name: training_pass(model, x) for name, model in models.items()}
    both = timed(passes)
    memory = {name: peak_bytes(run) / (4 * x.numel() * units) for name, run in passes.items()}

    def cell(values: dict[str, float], name: str, scale: float, form: str) -> str:
        return form.format(values[name] * scale) if name in values else ""

    print_table(
        f"B, T, N, L = {batch}, {steps}, {features}, {units}",
        ["", "forward", "forward + backward", "one step", "peak memory / output"],
        (
            [
                name,
                cell(forward, name, 1e3, "{:,.1f} ms"),
                cell(both, name, 1e3, "{:,.1f} ms"),
                cell(latency, name, 1e6, "{:,.0f} µs"),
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
        f"{LOOP}, one step": latency[LOOP] / latency[OURS],
        **{f"{name}, forward + backward": both[name] / both[OURS] for name in (MASKED, TAUS, GAPS)},
        f"{OURS} on ten times the steps": lengths["10"] / lengths["1"],
        "and on ten times those again": lengths["100"] / lengths["10"],
    }
    return {name: f"{ratio:.1f}" for name, ratio in ratios.items()}


def main() -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)  # so that the process's CPU time is the time of a call
    columns = [compare(*shape) for shape in SHAPES]
    rows = ([name, *(column[name] for column in columns)] for name in columns[0])
    print_table("Time as a multiple of ours", ["", *map(str, SHAPES)], rows)


if __name__ == "__main__":
    main()
