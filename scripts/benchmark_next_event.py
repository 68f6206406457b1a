"""The CPU time that training takes to reach its final score, beside easy-tpp's NHP and S2P2.

    OMP_NUM_THREADS=1 python scripts/benchmark_next_event.py TAXI_FOLDER [--seconds 600]

It needs `pip install easy-tpp`. A peer trains on the same batches until its validation score has
not risen for 15 passes, or for `--seconds`. Its time is that of its best pass, without validation.
"""

import argparse
import copy
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import torch
from measure import print_table
from torch import Tensor

from laplace_nn.experiments.launch import compose
from laplace_nn.experiments.next_event.data import Dataset, load
from laplace_nn.experiments.runner import train

PATIENCE, BATCH, RATE = 15, 32, 0.01
POINTS, SCORED_POINTS = 20, 100  # of the integral over each wait
S2P2: dict[str, Any] = {"P": 16, "int_backward_variant": True, "relative_time": True}
S2P2 |= {"dropout_rate": 0.1, "act_func": "gelu", "pre_norm": False, "post_norm": True}
PEERS: dict[str, tuple[int, int, dict[str, Any]]] = {"NHP": (64, 1, {}), "S2P2": (32, 2, S2P2)}


def build(name: str, kinds: int) -> Any:
    from easy_tpp import model

    width, layers, specs = PEERS[name]
    sizes = {"hidden_size": width, "num_layers": layers, "num_event_types": kinds}
    padding = {"num_event_types_pad": kinds + 1, "pad_token_id": kinds}
    integral = {"loss_integral_num_sample_per_step": POINTS, "use_mc_samples": False}
    config = SimpleNamespace(
        **sizes, **padding, **integral, model_specs=specs, thinning=None, gpu=-1
    )
    return getattr(model, name)(config)


def loss(peer: Any, events: Tensor, gaps: Tensor, lengths: Tensor) -> Tensor:
    real = torch.arange(events.shape[1]) < lengths[:, None]
    total, count = peer.loglike_loss(
        time_seqs=gaps.cumsum(1),
        time_delta_seqs=gaps,
        type_seqs=events.where(real, peer.pad_token_id),
        seq_non_pad_mask=real,
    )
    return total / count


@torch.no_grad()
def score(peer: Any, dataset: Dataset, split: str) -> float:
    """On a finer grid than training's, between whose points a model can hide its intensity."""
    peer.loss_integral_num_sample_per_step, total, count = SCORED_POINTS, 0.0, 0
    for batch in zip(*(part.split(8) for part in dataset.splits[split]), strict=True):
        count += (events := int((batch[2] - 1).sum()))
        total -= events * float(loss(peer.eval(), *batch))
    peer.loss_integral_num_sample_per_step = POINTS
    return total / count


def race(name: str, dataset: Dataset, limit: float) -> tuple[float, float, float, str]:
    """The seconds to the best validation score, that score, the test score, and why it stopped."""
    torch.manual_seed(0)
    torch.set_flush_denormal(True)  # as in our own training
    peer, examples = build(name, dataset.n_events), dataset.splits["train"]
    optimiser = torch.optim.Adam(peer.parameters(), RATE)
    spent, stale, best = 0.0, 0, (-torch.inf, 0.0, peer.state_dict())
    while spent < limit and stale < PATIENCE:
        start = time.process_time()
        for rows in torch.randperm(len(examples[0])).split(BATCH):
            optimiser.zero_grad()
            loss(peer.train(), *(part[rows] for part in examples)).backward()
            torch.nn.utils.clip_grad_norm_(peer.parameters(), 1.0)
            optimiser.step()
        spent, stale = spent + time.process_time() - start, stale + 1
        if (now := score(peer, dataset, "validation")) > best[0]:
            best, stale = (now, spent, copy.deepcopy(peer.state_dict())), 0
        if stale and stale % 5 == 0:
            optimiser.param_groups[0]["lr"] /= 3
        print(f"{name}: {spent:.0f} s, validation {now:.4f}", flush=True)
    peer.load_state_dict(best[2])
    return best[1], best[0], score(peer, dataset, "test"), "time" if stale < PATIENCE else "plateau"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    chosen = parser.parse_args()
    with TemporaryDirectory() as folder:
        own = train(
            compose(
                "experiment=next_event",
                f"data.root={chosen.root}",
                f"output_dir={folder}",
                *chosen.overrides,
            )
        )
    ours = own["cpu_seconds"], own["validation"], own["test"]["log_likelihood"], "schedule"
    dataset = load(chosen.root, 256, {})
    runs = {"LaplaceMixer": ours} | {name: race(name, dataset, chosen.seconds) for name in PEERS}
    rows = [
        [name, f"{spent:.0f}", f"{spent / ours[0]:.0f}x", f"{validation:.3f}", f"{test:.3f}", end]
        for name, (spent, validation, test, end) in runs.items()
    ]
    print_table("To the final score", ["", "CPU s", "", "Validation", "Test", "Ended by"], rows)


if __name__ == "__main__":
    main()
