"""Argument checks that the layers share.

Shapes are always checked. Values are checked where reading them is free (eager, on the CPU),
or where `wait=True` accepts one wait for the device.
"""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from laplace_nn.ops.inspection import is_concrete

_LONGEST = 1e18  # of a duration; sums over longer ones would overflow float32
# Formatted here, since `torch.compile(dynamic=True)` makes floats symbolic, and then cannot.
_IN_RANGE = f"must be finite and not negative (at most {_LONGEST:g})"

Times = float | Sequence[float] | Tensor


def finite(name: str, value: Any) -> float:
    """`value` as a finite float."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not -math.inf < float(value) < math.inf:
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """`value` as a finite float above 0."""
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return number


def share(name: str, value: Any) -> float:
    """`value` as a float from 0 to 1."""
    if not 0 <= (number := finite(name, value)) <= 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value}")
    return number


def count(name: str, value: Any) -> int:
    """`value` as an int from 1 up."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return int(value)


def require(condition: Tensor, message: str, *, wait: bool = False) -> bool:
    """Raise unless `condition` holds everywhere. Returns whether it could be read."""
    readable = is_concrete(condition) and (wait or condition.is_cpu)
    if readable and not condition.all():
        raise ValueError(message)
    return readable


def tensor(name: str, value: Any, axes: str, **sizes: int | None) -> None:
    """`value` is a floating-point tensor with the named `axes`, such as "B,T,N", and sizes."""
    if not isinstance(value, Tensor) or not value.is_floating_point():
        kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} must be a floating-point tensor, not {kind}")
    names = axes.split(",")
    wanted = [sizes.get(axis) for axis in names]
    if value.ndim != len(names) or any(
        size is not None and size != actual
        for size, actual in zip(wanted, value.shape, strict=True)
    ):
        known = ", ".join(f"{axis}={size}" for axis, size in sizes.items() if size is not None)
        raise ValueError(
            f"{name} must have shape [{axes}]{' with ' if known else ''}{known}; "
            f"got {list(value.shape)}"
        )


def broadcasts(name: str, value: Tensor, shape: Sequence[int]) -> Tensor:
    """`value`, which broadcasts against `shape`."""
    sizes = zip(reversed(value.shape), reversed(shape), strict=False)
    if any(own != other and own != 1 and other != 1 for own, other in sizes):
        raise ValueError(
            f"{name} has shape {list(value.shape)}, which does not broadcast against {list(shape)}"
        )
    return value


def steps(x: Tensor, dt: Times | None, *, wait: bool = False) -> tuple[Tensor, Tensor | None]:
    """`x` with its padding zeroed, and `dt` as `[B,T]`. One number or `[T]` serves every row."""
    if dt is None:
        return x, None
    given = gaps(x, dt, wait=wait)
    return torch.where(given[..., None] == 0, 0, x), given


def gaps(x: Tensor, dt: Times, real: Tensor | None = None, *, wait: bool = False) -> Tensor:
    """`dt` as `[B,T]`. It is 0 wherever a step is not `real`, whatever was given there."""
    gaps = _as_times(dt, x.device)
    # One axis at a time, or a trace would have to promise that B and T differ.
    fitting = gaps.ndim <= 2 and (not gaps.ndim or gaps.shape[-1] == x.shape[1])
    if not fitting or (gaps.ndim == 2 and gaps.shape[0] != x.shape[0] and gaps.shape[0] != 1):
        raise ValueError(
            f"dt must have shape [B,T] = {list(x.shape[:2])}, or [T], or be one number; "
            f"got {list(gaps.shape)}"
        )
    gaps = gaps if real is None else torch.where(real, gaps, 0)
    return _not_negative("dt", gaps, wait).expand(x.shape[:2])


def reset(x: Tensor, reset: Tensor | None) -> Tensor | None:
    """`reset` as booleans `[B,T]` beside `x`: true where a new sequence begins at that step."""
    return None if reset is None else flags("reset", x, reset)


def flags(name: str, x: Tensor, values: Any) -> Tensor:
    """`values` as booleans `[B,T]` beside `x`."""
    if not isinstance(values, Tensor) or values.dtype != torch.bool:
        kind = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(f"{name} must be a boolean tensor, not {kind}")
    if values.shape != x.shape[:2]:
        raise ValueError(
            f"{name} must have shape [B,T] = {list(x.shape[:2])}; got {list(values.shape)}"
        )
    return values.to(x.device)


def times(name: str, values: Times, device: torch.device) -> Tensor:
    """Durations from 0 up, of any shape, as float64 on `device`."""
    return _not_negative(name, _as_times(values, device), False).to(device, torch.float64)


def time_axis(name: str, values: Times, device: torch.device) -> Tensor:
    """`times`, for one number or a flat sequence: `[count]`."""
    result = torch.atleast_1d(times(name, values, device))
    if result.ndim > 1 or not len(result):
        raise ValueError(f"{name} must be a number or a flat, non-empty sequence")
    return result


def _as_times(values: Times, device: torch.device) -> Tensor:
    if not isinstance(values, Tensor):
        return torch.as_tensor(values, dtype=torch.float64, device=device)
    return values.to(device) if values.is_floating_point() else values.to(device, torch.float64)


def _not_negative(name: str, values: Tensor, wait: bool) -> Tensor:
    valid = (values >= 0) & (values <= min(_LONGEST, torch.finfo(values.dtype).max))
    if require(valid, f"{name} {_IN_RANGE}", wait=wait):
        return values
    return torch.where(valid, values, math.nan)  # unchecked, it must at least not look right


def fits(what: str, size: int, device: torch.device, advice: str) -> None:
    """Raise `MemoryError` unless `size` more bytes can be allocated on `device`."""
    if torch.compiler.is_compiling() or size < 2**26:
        return
    free = _free_bytes(device)
    if size > free:
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, and only {free / 1e9:,.1f} GB is free; {advice}"
        )


def _free_bytes(device: torch.device) -> float:
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return math.inf
    import psutil

    free = psutil.virtual_memory().available
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (limit := container.read_text().strip()).isdigit():
        free = min(free, int(limit) - psutil.Process().memory_info().rss)
    return free
