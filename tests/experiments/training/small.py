"""A small adding problem, and how to compare its runs."""

import os
import subprocess
import sys

import torch

# 101 and 203 rows leave the second process with an empty share, and with a smaller one.
SMALL = (
    "experiment=adding",
    "data.length=20",
    "data.validation_size=101",
    "data.test_size=203",
    "training.epochs=4",
    "training.steps_per_epoch=6",
    "training.learning_rate=0.1",
)


def outcome(results):
    """All that does not depend on the clock."""
    curve = [epoch[key] for epoch in results["history"] for key in ("step", "loss", "mse")]
    return [*curve, results["best_step"], results["validation"], *results["test"].values()]


def weights(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state_dict"]


def python(*arguments):
    loopback = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}
    environment = os.environ | loopback | {"OMP_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
