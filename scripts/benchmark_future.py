"""Time and memory of `LaplaceFuture`: on long streams, and with many symbols.

OMP_NUM_THREADS=1 python scripts/benchmark_future.py [loop] [symbols] [growth]
"""

import math
import sys
import time
from functools import partial
from unittest.mock import patch

import torch
from measure import best_times, peak_bytes, print_table, seconds
from torch import Tensor

from laplace_nn import LaplaceFuture, Timescales
from laplace_nn.core import future_state

SYMBOLS, STEPS, RHO = 32, 100_000, 0.99
SCALES = Timescales(2, 100, 32)
PIECE = 10_000  # steps in one call to `forward`, whose output is 4 KB a step
NAMES = 500

cpu_times = partial(best_times, budget=0.3, clock=time.process_time)


def events(steps: int, spacing: int) -> Tensor:
    """Random symbols at random times, on average `spacing` steps apart: `[1,T,N]`."""
    x = torch.zeros(1, steps, SYMBOLS)
    times = (torch.rand(steps) * spacing < 1).nonzero()[:, 0]
    x[0, times, torch.randint(SYMBOLS, times.shape)] = 1
    return x


def step_loop(x: Tensor, every_step: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The same model a step at a time, in place, for one row of one-hot events: `F+`, `M`, `N`.

    It touches only the weights of an event's symbol. At a silent step it only moves time on, and
    takes `F+` if `every_step`.
    """
    cells = math.ceil(LaplaceFuture(1, SCALES).horizon) + 1
    rates = torch.cat([torch.zeros(1), SCALES.rates])
    table = torch.exp(-torch.arange(cells)[:, None] * rates)
    table[0] = 0
    recent, due = torch.zeros(2, SYMBOLS, cells)
    lags = torch.zeros(SYMBOLS, SYMBOLS, cells)
    weights, expected = torch.zeros(2, SYMBOLS, SYMBOLS, len(rates))
    for step, symbol in enumerate(torch.where(x[0].any(1), x[0].argmax(1), -1).tolist()):
        recent, due = recent.roll(1, 1), due.roll(-1, 1)
        recent[:, 0] = due[:, -1] = 0
        if symbol >= 0:
            expected[:, symbol].lerp_(due @ table, 1 - RHO)
            due += lags[:, symbol]
            lags[:, symbol].mul_(RHO)
            weights[:, symbol].mul_(RHO)
            lags[symbol].add_(recent, alpha=1 - RHO)
            weights[symbol].addmm_(recent, table, alpha=1 - RHO)
            recent[symbol, 0] = 1
        if every_step:
            if step % PIECE == 0:
                output = torch.empty(PIECE, SYMBOLS, len(rates))
            torch.mm(due, table, out=output[step % PIECE])
    return (due @ table)[:, 1:], weights[..., 1:], expected[..., 1:]


def layer(x: Tensor, every_step: bool, dt: float | None = None) -> LaplaceFuture:
    future = LaplaceFuture(SYMBOLS, SCALES, rho=RHO, stateful=True)
    if every_step:
        for piece in x.split(PIECE, 1):
            future(piece, dt)
    else:
        future.write(x, dt)
    return future


def check_agreement() -> None:
    x = events(2000, 1)
    future = layer(x, False)
    ours = future.transform()[0], future.weights()[0, 0], future.expectations()[0, 0]
    torch.testing.assert_close(ours, step_loop(x, False), atol=1e-5, rtol=1e-4)


def against_the_loop() -> None:
    check_agreement()
    rows = []
    for spacing, steps in ((100, STEPS), (20, STEPS), (1, STEPS // 10)):
        x = events(steps, spacing)
        for name, every_step in (("write", False), ("forward", True)):
            plain = partial(step_loop, x[:, : steps // 10], every_step)
            best = cpu_times({"ours": partial(layer, x, every_step), "loop": plain})
            ours, loop = 1e6 * best["ours"] / steps, 1e6 * best["loop"] / (steps // 10)
            rows.append([name, str(spacing), f"{ours:.2f}", f"{loop:.1f}", f"{loop / ours:.1f}x"])
    header = ["Call", "Steps per event", "Layer, µs a step", "Step loop, µs a step", "Speed-up"]
    print_table(f"{SYMBOLS} symbols, {SCALES.n_taus} units", header, rows)


def growth() -> None:
    long, rows = events(10 * STEPS, 20), []
    for x, dt in ((long[:, :STEPS], None), (long, None), (long[:, :STEPS], 0.97)):
        run = partial(layer, x, False, dt)
        taken = seconds(run, time.process_time)
        held = sum(value.nbytes for value in run().state_dict().values())
        sizes = (f"{size / 1e6:.1f}" for size in (peak_bytes(run), held))
        rows.append([f"{x.shape[1]:,}", "off" if dt else "on", f"{taken:.2f}", *sizes])
    header = ["Steps", "Grid", "Seconds", "Peak MB beyond the input", "State, MB"]
    print_table("write, with an event every 20 steps", header, rows)


def log(length: int, successors: int) -> tuple[Tensor, Tensor]:
    """`NAMES` symbols, each followed by one of its own few, on average 10 steps later."""
    follows, x = torch.randint(NAMES, (NAMES, successors)).tolist(), [0]
    for choice in torch.randint(successors, (length - 1,)).tolist():
        x.append(follows[x[-1]][choice])
    return torch.eye(NAMES)[x][None], torch.empty(1, length).exponential_(0.1)


def write_in_calls(x: Tensor, gaps: Tensor, length: int) -> None:
    future = LaplaceFuture(NAMES, SCALES, rho=RHO)
    for part in zip(x.split(length, 1), gaps.split(length, 1), strict=True):
        future.write(*part)


def many_symbols() -> None:
    """Against the same layer with its weights in full, as they are for few symbols."""
    rows = []
    for events, successors, length in ((2000, 4, 2000), (10_000, NAMES, 10_000), (300, 4, 1)):
        x, gaps = log(events, successors)
        run = partial(write_in_calls, x, gaps, length)
        peak, ours = peak_bytes(run), seconds(run, time.process_time) / events
        with patch.object(future_state, "_LISTED_FROM", math.inf):
            few = partial(write_in_calls, x[:, :6], gaps[:, :6], length)
            full = seconds(few, time.process_time) / 6
        figures = (
            f"{1e3 * ours:.2f}",
            f"{peak / 1e6:.0f}",
            f"{1e3 * full:.0f}",
            f"{full / ours:.0f}x",
        )
        rows.append([f"{events:,}", str(successors), f"{length:,}", *figures])
    header = ["Events", "Successors of a symbol", "Events a call", "ms an event", "Peak MB"]
    print_table(f"write, {NAMES} symbols", [*header, "In full, ms an event", "Speed-up"], rows)

    x, gaps = torch.randint(NAMES, (1, 10**6)) // 25, torch.randn(1, 10**6).mul(4).exp()
    x += 20 * (torch.arange(10**6) // 20 % 25)
    future = LaplaceFuture(NAMES, SCALES, rho=1, shared=True, pairs="next")
    run = partial(future.write, x, gaps, torch.arange(10**6)[None] % 20 == 0)
    print(f'pairs="next", a million events in cases of 20: {seconds(run, time.process_time):.2f} s')


if __name__ == "__main__":
    parts = {"loop": against_the_loop, "symbols": many_symbols, "growth": growth}
    with torch.no_grad():
        for name in sys.argv[1:] or parts:
            torch.manual_seed(0)
            parts[name]()
