"""`LaplaceMixer` beside fused attention, `nn.LSTM` and Mamba-2, at batch 1 on all cores.

python scripts/benchmark_mixer.py [training] [stepping] [scaling] [--widths 128 512] [--threads 1]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from measure import best_times, both_ways, print_scaling, print_table
from torch import Tensor, nn
from torch.nn import functional

from laplace_nn import LaplaceMixer, LaplaceRNN
from laplace_nn.ops.cpu import machine

LENGTHS = (1024, 4096, 16384)


class Attention(nn.Module):
    """Causal, with torch's fused kernel and heads of 64, and without positions."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.inputs, self.output = (
            nn.Linear(width, 3 * width, False),
            nn.Linear(width, width, False),
        )

    def forward(self, x: Tensor) -> Tensor:
        queries, keys, values = self.inputs(x).unflatten(2, (3, -1, 64)).permute(2, 0, 3, 1, 4)
        y = functional.scaled_dot_product_attention(queries, keys, values, is_causal=True)
        return self.output(y.transpose(1, 2).flatten(2))


def mamba(width: int, state_size: int) -> Callable[[Tensor], Tensor]:
    """Mamba-2 of `transformers`, without expansion. With a state of 64 it has about as many
    weights as the mixer; its authors' defaults are an expansion of 2 and a state of 128.

    Its work between chunks is quadratic, so it is given separate pieces of 1,024 steps.
    That spares it the state between them, and so can only flatter it.
    """
    from transformers.models.mamba2.modeling_mamba2 import Mamba2Config, Mamba2Mixer

    sizes: dict[str, Any] = {"state_size": state_size, "num_heads": 4, "head_dim": width // 4}
    config = Mamba2Config(hidden_size=width, expand=1, n_groups=1, chunk_size=32, **sizes)
    layer = Mamba2Mixer(config, layer_idx=0)
    return lambda x: torch.cat([layer(piece) for piece in x.split(1024, 1)], 1)


def without_kernel(run: Callable[[], None]) -> None:
    with patch.object(machine, "enabled", False):
        run()


def on_one_thread(run: Callable[[], None]) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    run()
    torch.set_num_threads(threads)


def training(widths: list[int]) -> None:
    rows = []
    for width in widths:
        mixer = LaplaceMixer(width)
        lstm = nn.LSTM(width, width, batch_first=True)
        peers: list[Callable[..., Any]] = [
            Attention(width),
            mamba(width, 64),
            mamba(width, 16),
            lstm,
        ]
        for steps in LENGTHS:
            x, gaps = torch.randn(1, steps, width, requires_grad=True), 2 * torch.rand(1, steps)
            steady = partial(both_ways, mixer, x)
            steady()
            runs: dict[str, Callable[[], None]] = {"mixer": steady}
            runs |= {str(n): partial(both_ways, peer, x) for n, peer in enumerate(peers)}
            runs |= {"gaps": partial(steady, dt=gaps), "plain": partial(without_kernel, steady)}
            runs["alone"] = partial(on_one_thread, steady)
            own, *others = best_times(runs, 0.6).values()
            ratios = [f"{other / own:.1f}" for other in others]
            rows.append([str(width), f"{steps:,}", f"{own / steps * 1e6:.0f}", *ratios])
    header = [
        "Width",
        "Steps",
        "Mixer, us a token",
        "Attention",
        "Mamba-2",
        "Mamba-2, state 16",
        "nn.LSTM",
    ]
    header += ["Mixer, dt=[B,T]", "Mixer, torch only", "Mixer, one thread"]
    print_table("Forward and backward, as multiples of the mixer's time", header, rows)


@torch.no_grad()
def stepping(widths: list[int]) -> None:
    rows = []
    for width in widths:
        mixer, rnn = LaplaceMixer(width), LaplaceRNN(width, width, batch_first=True)
        held, lstm = LaplaceMixer(width, stateful=True), nn.LSTM(width, width, batch_first=True)
        paired = LaplaceRNN(width, width, batch_first=True, state="pair")
        for batch in (1, 16):
            x, state = torch.randn(batch, 1, width), mixer.initial_state(batch)
            held.reset()
            runs = {
                "lstm": partial(lstm, x, lstm(x)[1]),
                "step": partial(mixer.step, x[:, 0], state),
                "scan": partial(mixer.scan, x, state),
                "stateful": partial(held, x),
                "rnn": partial(rnn, x, rnn(x)[1]),
                "pair": partial(paired, x, paired(x)[1]),
            }
            peer, *own = best_times(runs, 0.3).values()
            size = sum(part.nbytes for part in state) / batch / 1e3
            ratios = [f"{each / peer:.2f}" for each in own]
            rows.append([str(width), str(batch), f"{peer * 1e6:.0f}", *ratios, f"{size:.0f}"])
    header = ["Width", "Batch", "nn.LSTM, us", "step", "scan", "stateful", "LaplaceRNN", "pair"]
    header.append("kB a row")
    print_table("One streamed step, as multiples of nn.LSTM's time", header, rows)


def scaling(widths: list[int]) -> None:
    width = widths[0]
    run = partial(both_ways, LaplaceMixer(width))
    print_scaling(width, lambda n: partial(run, torch.randn(1, n, width, requires_grad=True)))


def main() -> None:
    parts = {part.__name__: part for part in (training, stepping, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--widths", type=int, nargs="+", default=[128, 512])
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    chosen = parser.parse_args()
    torch.set_num_threads(chosen.threads)
    torch.manual_seed(0)
    for name in chosen.parts or parts:
        parts[name](chosen.widths)


if __name__ == "__main__":
    main()
