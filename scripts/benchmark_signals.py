"""`SignalMixer` beside `nn.GRU`, S5, CfC and a Neural CDE, with a gap for each step.

python scripts/benchmark_signals.py [training] [stepping] [scaling] [--widths 32] [--threads 1]

It needs `pip install '.[benchmark]'`. A batch has 4,096 samples, or is one longer row. The three
slowest peers run once, on the first 1,024 steps; their time is scaled up from there.
"""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from measure import best_times, both_ways, print_scaling, print_table, seconds
from torch import nn

from laplace_nn import SignalMixer
from laplace_nn.experiments.signals import peers

LENGTHS, SAMPLES, SHORT = (1024, 16384), 4096, 1024


def training(widths: list[int]) -> None:
    rows = []
    for width in widths:
        layer, gru = SignalMixer(width), nn.GRU(width, width, batch_first=True)
        cde = peers.NeuralCDE(width, 1, width, 16)
        slow = peers.S5(width, width), peers.CfC(width, width), cde.states
        for steps in LENGTHS:
            x = torch.randn(max(1, SAMPLES // steps), steps, width, requires_grad=True)
            gaps = 0.1 + 1.8 * torch.rand(x.shape[:2])
            runs: dict[str, Callable[[], None]] = {
                "gaps": partial(both_ways, layer, x, gaps),
                "steady": partial(both_ways, layer, x),
            }
            runs["gaps"]()
            own, steady = best_times(runs, 0.6).values()
            others = [min(seconds(partial(both_ways, gru, x)) for _ in range(2))]
            part = x[:, :SHORT].detach().requires_grad_(), gaps[:, :SHORT]
            for peer in slow:
                both_ways(peer, *(each[:, :8] for each in part))
                others.append(seconds(partial(both_ways, peer, *part)) * steps / SHORT)
            ratios = [f"{other / own:.2f}" for other in (steady, *others)]
            rows.append([str(width), f"{steps:,}", f"{own / gaps.numel() * 1e6:.1f}", *ratios])
    header = ["Width", "Steps", "us a sample", "Steady dt", "nn.GRU", "S5", "CfC", "Neural CDE"]
    print_table("Forward and backward, as multiples of SignalMixer's time", header, rows)


@torch.no_grad()
def stepping(widths: list[int]) -> None:
    rows = []
    for width in widths:
        layer, lstm = SignalMixer(width), nn.LSTM(width, width, batch_first=True)
        for batch in (1, 16):
            x, state = torch.randn(batch, 1, width), layer.initial_state(batch)
            runs = {
                "lstm": partial(lstm, x, lstm(x)[1]),
                "step": partial(layer.step, x[:, 0], state),
                "gap": partial(layer.step, x[:, 0], state, 0.5 + torch.rand(batch)),
                "scan": partial(layer.scan, x, state),
                "stateful": partial(SignalMixer(width, stateful=True), x),
            }
            peer, *own = best_times(runs, 0.3).values()
            ratios = [f"{each / peer:.2f}" for each in own]
            rows.append([str(width), str(batch), f"{peer * 1e6:.0f}", *ratios])
    header = ["Width", "Batch", "nn.LSTM, us", "step", "step with dt", "scan", "stateful"]
    print_table("One streamed step, as multiples of nn.LSTM's time", header, rows)


def scaling(widths: list[int]) -> None:
    width = widths[-1]
    run = partial(both_ways, SignalMixer(width))
    print_scaling(
        width,
        lambda n: partial(run, torch.randn(1, n, width, requires_grad=True), torch.rand(1, n)),
    )


def main() -> None:
    parts = {part.__name__: part for part in (training, stepping, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--widths", type=int, nargs="+", default=[32, 128])
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    chosen = parser.parse_args()
    torch.manual_seed(0)
    for name in chosen.parts or parts:
        for threads in chosen.threads if name == "training" else chosen.threads[:1]:
            torch.set_num_threads(threads)
            parts[name](chosen.widths)


if __name__ == "__main__":
    main()
