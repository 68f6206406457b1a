"""The blocks' training pass as the sequence grows, and their streamed step, beside other mixers.

python scripts/benchmark_blocks.py
"""

import time
from functools import partial
from typing import Any

import torch
from measure import best_times, print_table
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention

from laplace_nn import EpisodicBlock, ScaleInvariantBlock, TimelineBlock, Timescales

WIDTH, HEADS = 64, 4
CALLS = [(1, 1024), (1, 4096), (1, 16384), (16, 256), (1, 1), (16, 1)]  # rows and steps
HEADER = ["", *(f"{rows} x {steps:,}" for rows, steps in CALLS)]


class Attention(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.inward, self.outward = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.inward(x).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        y = scaled_dot_product_attention(query, key, value, is_causal=True)
        return self.outward(y.transpose(1, 2).flatten(2))


class LSTM(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.scan = nn.LSTM(WIDTH, WIDTH, batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.scan(x)[0]


class ThroughScan(nn.Module):
    """A block that hands its state out, as training on a stream in parts needs."""

    def __init__(self, block: EpisodicBlock) -> None:
        super().__init__()
        self.block = block

    def forward(self, x: Tensor) -> Tensor:
        return self.block.scan(x)[0]


def train(layer: nn.Module, x: Tensor) -> None:
    layer(x).square().mean().backward()


def layers() -> dict[str, nn.Module]:
    scales, episodic = Timescales(2, 4096, 12), Timescales(2, 4096, 12, g=1)
    block = EpisodicBlock(WIDTH, WIDTH, Timescales(2, 8, 3), episodic, heads=HEADS)
    return {
        "TimelineBlock": TimelineBlock(WIDTH, WIDTH, scales),
        "ScaleInvariantBlock": ScaleInvariantBlock(WIDTH, WIDTH, scales),
        "EpisodicBlock": block,
        "EpisodicBlock, through scan": ThroughScan(block),
        "nn.LSTM": LSTM(),
        "causal softmax attention": Attention(),
    }


def measure(chosen: dict[str, nn.Module]) -> list[dict[str, float]]:
    """For each call, the seconds of a training pass, or of one step in mid-stream."""
    timed, columns = partial(best_times, budget=0.15, clock=time.process_time), []
    for rows, steps in CALLS:
        x = torch.randn(rows, steps, WIDTH, requires_grad=steps > 1)
        if steps > 1:
            columns.append(timed({name: partial(train, each, x) for name, each in chosen.items()}))
            continue
        with torch.no_grad():
            scans: dict[str, Any] = {
                name: each.scan for name, each in chosen.items() if hasattr(each, "scan")
            }
            runs = {name: partial(scan, x, scan(x, scan(x)[1])[1]) for name, scan in scans.items()}
            columns.append(timed(runs))
    return columns


def main() -> None:
    torch.set_num_threads(1)  # so that the process's CPU time is the time of a call
    columns = measure(chosen := layers())
    rows = [
        [name, *(f"{1e3 * times[name]:.4g}" if name in times else "" for times in columns)]
        for name in chosen
    ]
    print_table("Forward plus backward, or one step, in ms", HEADER, rows)


if __name__ == "__main__":
    main()
