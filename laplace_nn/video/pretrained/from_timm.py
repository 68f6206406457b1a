"""A timm model as a backbone."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import timm
import torch
from timm.data import create_transform, resolve_model_data_config
from torch import Tensor

from laplace_nn.video.errors import EncoderError
from laplace_nn.video.pretrained.backbone import Backbone, Tokens, refuse_random
from laplace_nn.video.pretrained.files import ModelFiles

WEIGHTS = ("model.safetensors", "pytorch_model.bin")
# Memories store these, so the lists must not change.
SETTINGS = ("act_layer", "norm_layer", "num_heads", "output_stride")
PREPROCESSING = ("input_size", "interpolation", "mean", "std", "crop_pct", "crop_mode")


def load(files: ModelFiles) -> Backbone:
    architecture, arguments = files.config["architecture"], files.config.get("model_args") or {}
    if not timm.is_model(architecture):
        raise EncoderError(
            f"{files.source!r} is a {architecture}, which timm {timm.__version__} does not have; "
            "try `pip install --upgrade timm`"
        )
    model = _model(files)
    preprocessing = resolve_model_data_config(model)
    has_class = getattr(model, "cls_token", None) is not None
    special = getattr(model, "num_prefix_tokens", int(has_class))

    def tokens(pixels: Tensor) -> Tokens:
        last = model.forward_features(pixels)
        if not isinstance(last, Tensor) or (last.ndim == 3 and last.shape[1] <= special):
            own = model.forward_head(last, pre_logits=True)  # PiT and CrossViT show no patches.
            return Tokens(own[:, None], own)
        if last.ndim == 3:
            return Tokens(last[:, special:], last[:, 0] if has_class else None)
        if getattr(model, "output_fmt", None) != "NHWC" and last.shape[1] == model.num_features:
            last = last.movedim(1, -1)
        return Tokens(last.reshape(len(last), -1, last.shape[-1]), None)

    return Backbone(
        model,
        create_transform(**preprocessing),
        tokens,
        architecture,
        {key: arguments.get(key) for key in SETTINGS},
        {key: preprocessing.get(key) for key in PREPROCESSING},
    )


def _model(files: ModelFiles) -> Any:
    """Without its classifier. For many architectures timm lets any weight be missing."""
    file = files.need_weights(*WEIGHTS)

    def build(pretrained: bool) -> Any:
        with _quiet(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(1)
            return timm.create_model(f"local-dir:{files.folder}", pretrained, num_classes=0)

    model = build(pretrained=True)
    tensors, stored = model.state_dict(), timm.models.load_state_dict(str(file))
    absent = [key for key in tensors.keys() - stored.keys() if tensors[key].is_floating_point()]
    if absent:  # timm renames the tensors of older checkpoints, so see which are still as built.
        built = build(pretrained=False).state_dict()
        refuse_random(files.source, [key for key in absent if tensors[key].equal(built[key])])
    return model


@contextmanager
def _quiet() -> Iterator[None]:
    """No warning of the classifier's unused weights."""
    logger = logging.getLogger("timm")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
