"""The layers that the contract tests run on. Each `cases_*.py` lists some as `CASES`."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

FEATURES = 3


@dataclass
class Case:
    name: str
    build: Callable[..., nn.Module]  # takes stateful= and, if `learnable`, learnable=
    per_step: bool = True  # the output has a T axis; otherwise it is the answer after the last step
    tolerance: float = 1e-5  # between two ways to the same result, as a share of the largest value
    learnable: bool = True
    thorough: bool = False  # also worth the seconds that compiling and exporting take

    @property
    def has_weights(self):
        """Learned weights follow casts and autocast, as those of torch.nn do."""
        return any(True for _ in self.build().parameters())

    def input(self, batch=2, steps=40, dtype=torch.float32):
        return torch.randn(batch, steps, FEATURES, dtype=dtype)

    def join(self, outputs):
        """The output of the whole sequence, from those of its parts."""
        return torch.cat(outputs, 1) if self.per_step else outputs[-1]

    def assert_close(self, value, expected, tolerance=None):
        scale = float(expected.detach().abs().max())
        assert scale > 0
        limit = scale * (tolerance or self.tolerance)
        torch.testing.assert_close(value, expected, rtol=0, atol=limit)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.results = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        tree_map(lambda value: torch.is_tensor(value) and self.results.append(value), result)
        return result


def all_cases():
    files = sorted(Path(__file__).parent.glob("cases_*.py"))
    return [case for file in files for case in import_module(f"tests.layers.{file.stem}").CASES]
