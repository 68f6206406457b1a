"""The record, in a `state_dict`, of the settings that give its numbers their meaning.

It is JSON with one int32 for each character, so that it passes through safetensors, and through
tools that cast or average whole state dicts. Spaces pad it, since some loaders compare shapes.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

KEY = "_extra_state"  # torch's name for what `get_extra_state` gives
LENGTH = 256


def encode(settings: Mapping[str, Any], device: torch.device) -> Tensor:
    """The record of `settings`. It is empty if they are."""
    text = json.dumps(dict(settings)).ljust(LENGTH) if settings else ""
    return torch.tensor(list(text.encode()), dtype=torch.int32, device=device)


def decode(record: Tensor) -> dict[str, Any]:
    """What `encode` was given; nothing, for a record without values."""
    if not record.numel() or record.is_meta:
        return {}
    try:
        return dict(json.loads(bytes(round(code) for code in record.tolist())))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"its record of settings, {KEY}, is damaged") from None


def compare(saved: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    """Raise `ValueError`, with their names, if any settings that both have differ."""
    names = [name for name in own if name in saved and not _same(saved[name], own[name])]
    if names:
        theirs, ours = (", ".join(f"{n}={side[n]!r}" for n in names) for side in (saved, own))
        raise ValueError(
            f"it was saved with {theirs}, and this layer has {ours}. Build the layer with the "
            f"saved settings; or, to load it regardless, drop the keys that end in {KEY}"
        )


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-9)
    return json.dumps(first) == json.dumps(second)  # to JSON, a tuple is a list
