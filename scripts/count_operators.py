"""What each layer would ask of a GPU, counted on meta tensors, forward plus backward.

python scripts/count_operators.py
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from inspect import signature
from typing import Any

import torch
from measure import print_table
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import laplace_nn
from laplace_nn import Timescales

BATCH, STEPS, WIDTH = 8, 2048, 128


@dataclass
class Counts:
    """Views and bare allocations launch nothing, and are left out."""

    operators: int = 0
    bytes_written: int = 0
    float64_operators: int = 0
    host_copies: int = 0  # tensors that go to the device, and values that come back


def _tensors(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


class _Operators(TorchDispatchMode):
    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given, made = _tensors((args, kwargs)), _tensors(result)
        name = func.overloadpacket.__name__
        if func.is_view or func.__name__.startswith("_unsafe_view") or "empty" in name:
            return result
        if torch.Tag.inplace_view in func.tags or not any(t.is_meta for t in given + made):
            return result
        self.counts.operators += 1
        self.counts.bytes_written += sum(t.nbytes for t in made)
        self.counts.float64_operators += any(t.dtype == torch.float64 for t in given + made)
        # One number on the host travels as an argument of the launch.
        copied = name in ("_to_copy", "copy_")
        self.counts.host_copies += any(t.is_cpu and (t.ndim or copied) for t in given + made)
        return result


class _Literals(TorchFunctionMode):
    """Python numbers that become a tensor on the device, which the dispatcher does not see."""

    def __init__(self, counts: Counts) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func in (torch.tensor, torch.as_tensor, Tensor.new_tensor) and result.is_meta:
            self.counts.host_copies += not isinstance(args[-1], Tensor)
        return result


def count_operators(run: Callable[[], Any]) -> Counts:
    """Count `run`, which works on meta tensors, and the backward pass of its first result."""
    counts = Counts()
    with _Operators(counts):
        with _Literals(counts):
            y = _tensors(run())[0]
        if y.requires_grad:
            y.backward(torch.empty_like(y))
    return counts


def layers() -> dict[str, Callable[[], nn.Module]]:
    """Every layer that takes `[B,T,N]`: with its defaults, or 12 units that reach 4,096 steps."""
    scales, episodic = Timescales(2, 4096, 12), Timescales(2, 4096, 12, g=1)
    working = Timescales(2, 8, 3)
    arguments: dict[str, tuple[Any, ...]] = {
        "LaplaceMixer": (WIDTH,),
        "SignalMixer": (WIDTH,),
        "WorkingMemory": (scales,),
        "LaplaceEncoder": (scales,),
        "TimelineBlock": (WIDTH, WIDTH, scales),
        "ScaleInvariantBlock": (WIDTH, WIDTH, scales),
        "EpisodicBlock": (WIDTH, WIDTH, working, episodic),
        "AssociativeMemory": (WIDTH, scales),
        "EpisodicTimeline": (WIDTH, working, episodic),
    }
    built = {name: partial(getattr(laplace_nn, name), *given) for name, given in arguments.items()}
    return {
        **built,
        "LaplaceRNN": partial(laplace_nn.LaplaceRNN, WIDTH, WIDTH, batch_first=True),
        "LaplaceFuture": partial(laplace_nn.LaplaceFuture, WIDTH, Timescales(2, 64, 8)),
    }


def main() -> None:
    with torch.device("meta"):
        mask = torch.empty(BATCH, STEPS, dtype=torch.bool)
        calls = [{}, {"dt": mask, "reset": mask}, {"dt": torch.empty(BATCH, STEPS)}]
    rows = []
    for name, build in layers().items():
        rows.append([name])
        for call in calls:
            layer = build().to("meta")
            x = torch.empty(BATCH, STEPS, WIDTH, device="meta", requires_grad=True)
            known = {k: v for k, v in call.items() if k in signature(layer.forward).parameters}
            seen = count_operators(partial(layer, x, **known))
            rows[-1].append(
                f"{seen.operators:,} / {seen.bytes_written / 1e9:.1f} / "
                f"{seen.float64_operators} / {seen.host_copies}"
            )
    title = "Operators / GB written / float64 operators / host copies"
    print_table(title, ["", "Steady dt", "With padding and resets", "dt=[B,T]"], rows)


if __name__ == "__main__":
    main()
