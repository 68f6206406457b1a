"""Time and memory, as every benchmark here measures them."""

import ctypes
import gc
import platform
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from rich import box
from rich.console import Console
from rich.table import Table

Clock = Callable[[], float]


def both_ways(layer: Callable[..., Any], x: torch.Tensor, *more: Any, **named: Any) -> None:
    """Run a layer forward and backward."""
    y = layer(x, *more, **named)
    (y[0] if isinstance(y, tuple) else y).backward(x.detach())


def seconds(run: Callable[[], Any], clock: Clock = time.perf_counter) -> float:
    """The time of one call."""
    start = clock()
    run()
    return clock() - start


def best_times(
    runs: Mapping[str, Callable[[], Any]], budget: float = 1.5, clock: Clock = time.perf_counter
) -> dict[str, float]:
    """The best time of each. They take turns, so that a busy spell is unlikely to decide a ratio.

    Each gets about `budget` seconds, and at least three calls. On one thread, `time.process_time`
    is a `clock` that other programs hardly disturb.
    """
    best = dict.fromkeys(runs, float("inf"))
    for _ in range(3):
        for name, run in runs.items():
            spent = 0.0
            while spent < budget / 3:
                spent += (elapsed := seconds(run, clock))
                best[name] = min(best[name], elapsed)
    return best


def peak_bytes(run: Callable[[], Any]) -> int:
    """How far the process's resident memory rises during a call. Needs Linux and glibc."""
    if platform.libc_ver()[0] != "glibc":
        raise SystemExit("measuring peak memory needs Linux with glibc")

    def status(field: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or memory that was freed earlier would hide the rise
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = status("VmRSS")
    run()
    return status("VmHWM") - before


def held_bytes(module: torch.nn.Module) -> int:
    """The memory behind a module's buffers, spare room included."""
    return sum(buffer.untyped_storage().nbytes() for buffer in module.buffers())


def print_table(title: str, header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    """Print a table as Markdown, ready for the docs."""
    table = Table(*header, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*row)
    print(f"\n{title} (torch {torch.__version__}, {torch.get_num_threads()} threads)", flush=True)
    Console(width=200, markup=False).print(table)


def print_scaling(width: int, run_of: Callable[[int], Callable[[], Any]]) -> None:
    """Print the time and peak memory of `run_of(steps)`, from 1,000 to 100,000 steps."""
    runs = {f"{steps:,}": run_of(steps) for steps in (1_000, 10_000, 100_000)}
    rows = [
        [name, f"{best * 1e3:.0f}", f"{peak_bytes(runs[name]) / 1e6:.0f}"]
        for name, best in best_times(runs, 0.6).items()
    ]
    print_table(f"Forward and backward at width {width}", ["Steps", "ms", "Peak MB"], rows)
