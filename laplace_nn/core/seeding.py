"""Random numbers that depend on a layer's seed alone, never on torch's global generator."""

import hashlib
from numbers import Integral
from typing import Any

import torch

from laplace_nn.core import checks


def checked_seed(value: Any) -> int:
    """`value` as an int from 0 up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
        raise ValueError(f"seed must be a whole number from 0 up, not {value!r}")
    return int(value)


def checked_noise(value: Any) -> float:
    """`value` as a finite float from 0 up."""
    if checks.finite("noise", value) < 0:
        raise ValueError(f"noise must not be negative, not {value}")
    return float(value)


def generator(seed: int, purpose: str | int, device: torch.device) -> torch.Generator | None:
    """A new generator, with a stream of its own for each `purpose`. The meta device has none."""
    if device.type == "meta":
        return None
    digest = hashlib.blake2b(f"{seed}/{purpose}".encode(), digest_size=7).digest()
    return torch.Generator(device).manual_seed(int.from_bytes(digest))
