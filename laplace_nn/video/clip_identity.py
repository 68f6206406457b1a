"""What makes two CLIP encoders the same, wherever their weights came from."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import nn

from laplace_nn.video.cache import file_hash

# The settings that change an image's embedding but no tensor's shape, with open_clip's defaults.
# Whole configs cannot be compared: a hub's copy spells out other keys than open_clip's own.
# Memories store these, so the lists must not change.
VISION = {
    "head_width": 64,
    "pool_type": "tok",
    "attn_pooler_heads": 8,
    "final_ln_after_pool": False,
    "act_kwargs": None,
    "norm_kwargs": None,
    "timm_model_name": None,
    "timm_pool": "avg",
}
PREPROCESSING = {
    "mean": [0.48145466, 0.4578275, 0.40821073],
    "std": [0.26862954, 0.26130258, 0.27577711],
    "interpolation": "bicubic",
    "resize_mode": "shortest",
    "fill_color": 0,
}


@dataclass(frozen=True)
class Checkpoint:
    """A weights file, the name under which open_clip builds its model, and its preprocessing."""

    file: Path
    model: str
    preprocessing: dict[str, Any]
    tag: str | None = None


class ClipIdentity(dict[str, Any]):
    """JSON values that name the tensors by their hash.

    It also equals what version 0.1 stored for the same encoder: a tag, or the hash of a file.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        architecture: Mapping[str, Any],
        preprocessing: Mapping[str, Any],
        model: nn.Module,
    ) -> None:
        recipe = _recipe(architecture, preprocessing)
        super().__init__(encoder="clip", weights=weights_hash(model), **recipe)
        self._checkpoint = checkpoint

    def is_built_like(
        self, architecture: Mapping[str, Any], preprocessing: Mapping[str, Any]
    ) -> bool:
        return _recipe(architecture, preprocessing).items() <= self.items()

    def __eq__(self, other: object) -> bool:
        match other:
            case {"encoder": "clip", "model": str(model), "weights": str(tag)}:
                return (model, tag) == (self._checkpoint.model, self._checkpoint.tag)
            case {"model": {"vision_cfg": dict()} as model, "preprocessing": dict(steps), **rest}:
                return self.is_built_like(model, steps) and rest.get("weights") == self._file_hash
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    @cached_property
    def _file_hash(self) -> str:
        return f"sha256:{file_hash(self._checkpoint.file)}"


def weights_hash(model: nn.Module) -> str:
    """Of the values alone, since file formats and versions of open_clip name them differently."""
    tensors = (t for t in model.state_dict().values() if t.is_floating_point() and t.numel() > 1)
    digests = [hashlib.sha256(t.cpu().float().contiguous().numpy().data).digest() for t in tensors]
    return f"tensors:{hashlib.sha256(b''.join(sorted(digests))).hexdigest()}"


def _recipe(architecture: Mapping[str, Any], preprocessing: Mapping[str, Any]) -> dict[str, Any]:
    vision = architecture["vision_cfg"]
    size = vision.get("image_size", 224)
    model = {key: vision.get(key, default) for key, default in VISION.items()}
    model["image_size"] = [size, size] if isinstance(size, int) else size
    model["quick_gelu"] = bool(architecture.get("quick_gelu"))
    steps = {key: preprocessing.get(key, default) for key, default in PREPROCESSING.items()}
    # Through JSON, so that a stored identity equals this one: tuples come back as lists.
    return json.loads(json.dumps({"model": model, "preprocessing": steps}))
