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

SHORT = "model=mixer", "test=false", "training.epochs=1", "training.steps_per_epoch=600"
SETTINGS = {"shakespeare": ["backbone.layers=2"], "learned_retrieval": []}
PARTS = "nothing", "timeline", "content", "recall"
prepare = LaplaceMixer._prepare


def score(without: str, *overrides: str) -> float:
    def ablated(mixer: LaplaceMixer, *arguments: Any) -> Any:
        prepared = prepare(mixer, *arguments)
        parts = prepared.parts
        _, steps, _, rates = parts.weights.shape
        if without == "timeline":  # the mean of the whole past, in which every age weighs the same
            mean = mixer.log_scale.exp()[:, None] / torch.arange(1, steps + 1)[:, None, None]
            parts = parts._replace(
                weights=functional.pad(mean, (rates - 1, 0)).expand_as(parts.weights)
            )
        elif without == "content":  # every query matches every key
            alike = torch.full_like(parts.keys, mixer.key_size**-0.5)
            parts = parts._replace(queries=alike, keys=alike)
        elif without == "recall":  # only the convolution and the gate are left
            parts = parts._replace(weights=torch.zeros_like(parts.weights))
        return prepared._replace(parts=parts)

    with TemporaryDirectory() as folder, patch.object(LaplaceMixer, "_prepare", ablated):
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
