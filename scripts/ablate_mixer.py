"""What each part of `LaplaceMixer` adds, in short runs that are scored on validation data.

python scripts/ablate_mixer.py shakespeare data.root=FOLDER
python scripts/ablate_mixer.py learned_retrieval --without nothing timeline
"""

import argparse
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import torch
from measure import print_table
from torch.nn import functional

from laplace_nn import LaplaceMixer
from laplace_nn.experiments.launch import compose
from laplace_nn.experiments.runner import train
from laplace_nn.ops.mixer import scan
from laplace_nn.ops.pointer import Heads

SHORT = "model=mixer", "test=false", "training.epochs=1", "training.steps_per_epoch=600"
SETTINGS = {"shakespeare": ["backbone.layers=2"], "learned_retrieval": []}
PARTS = "nothing", "timeline", "content", "recall"
whole_scan = scan.scan


def score(without: str, *overrides: str) -> float:
    mix, mixers = LaplaceMixer._mix, list[LaplaceMixer]()

    def noting(mixer: LaplaceMixer, *arguments: Any) -> Any:
        mixers[:] = [mixer]
        return mix(mixer, *arguments)

    def ablated(heads: Heads, *arguments: Any) -> Any:
        _, steps, _, rates = heads.pointers.shape
        if without == "timeline":  # the mean of the whole past, in which every age weighs the same
            mean = mixers[0].log_scale.exp()[:, None] / torch.arange(1, steps + 1)[:, None, None]
            flat = functional.pad(mean, (rates - 1, 0)).expand_as(heads.pointers)
            heads = heads._replace(pointers=flat)
        elif without == "content":  # every query matches every key
            alike = torch.full_like(heads.keys, heads.keys.shape[-1] ** -0.5)
            heads = heads._replace(queries=alike, keys=alike)
        elif without == "recall":  # only the convolution and the gate are left
            heads = heads._replace(pointers=torch.zeros_like(heads.pointers))
        return whole_scan(heads, *arguments)

    with (
        TemporaryDirectory() as folder,
        patch.object(LaplaceMixer, "_mix", noting),
        patch.object(scan, "scan", ablated),
    ):
        return train(compose(*overrides, f"output_dir={folder}"))["validation"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=SETTINGS)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--without", nargs="+", choices=PARTS, default=PARTS)
    chosen = parser.parse_args()
    name = chosen.experiment
    overrides = f"experiment={name}", *SHORT, *SETTINGS[name], *chosen.overrides
    rows = [[part, f"{score(part, *overrides):.3f}"] for part in chosen.without]
    print_table(name, ["Without", "Validation"], rows)


if __name__ == "__main__":
    main()
