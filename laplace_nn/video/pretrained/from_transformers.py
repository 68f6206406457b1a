"""An image model of transformers, or the image tower of one that also reads text, as a backbone."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import transformers
from PIL import Image
from torch import Tensor, nn
from transformers.utils import logging

from laplace_nn.video.errors import EncoderError
from laplace_nn.video.pretrained.backbone import Backbone, Tokens, refuse_random
from laplace_nn.video.pretrained.files import ModelFiles

WEIGHTS = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
PROCESSORS = ("preprocessor_config.json", "processor_config.json")
# Memories store these, so the lists must not change.
SETTINGS = ("hidden_act", "layer_norm_eps", "num_attention_heads", "num_heads", "window_size")
PREPROCESSING = {  # each step, and what it reads
    "do_resize": ("size", "resample", "crop_pct", "size_divisor", "keep_aspect_ratio"),
    "do_center_crop": ("crop_size",),
    "do_rescale": ("rescale_factor", "rescale_offset"),
    "do_normalize": ("image_mean", "image_std", "include_top"),
    "do_flip_channel_order": (),
}
# The parameters that become tokens beside the patches.
CLASS = ("cls_token", "class_embedding")
BEFORE_PATCHES = (*CLASS, "distillation_token", "register_tokens")
AFTER_PATCHES = ("detection_tokens",)
LOCAL: dict[str, Any] = {"local_files_only": True, "trust_remote_code": False}


def load(files: ModelFiles) -> Backbone:
    with _quiet():
        config = _image_config(files)
        if not files.find(*PROCESSORS):
            raise EncoderError(
                f"{files.source!r} does not say how to prepare pictures: {PROCESSORS[0]} is "
                "missing; save the image processor into the model's folder"
            )
        files.need_weights(*WEIGHTS)
        processor = transformers.AutoImageProcessor.from_pretrained(files.folder, **LOCAL)
        model = _model(files, config)
    pooled = config.model_type == "dinov3_convnext"  # Its class token is computed, not learned.
    has_class = pooled or _count(model, CLASS) > 0
    before, after = pooled + _count(model, BEFORE_PATCHES), _count(model, AFTER_PATCHES)

    def prepare(image: Image.Image) -> Tensor:
        return processor(images=image, return_tensors="pt")["pixel_values"][0]

    def tokens(pixels: Tensor) -> Tokens:
        last = model(pixel_values=pixels, return_dict=True).last_hidden_state
        if last.ndim == 4:
            return Tokens(last.flatten(2).mT, None)
        return Tokens(last[:, before : last.shape[1] - after], last[:, 0] if has_class else None)

    steps = processor.to_dict()
    used = [key for step, keys in PREPROCESSING.items() if steps.get(step) for key in (step, *keys)]
    return Backbone(
        model,
        prepare,
        tokens,
        model.config.model_type,
        {key: getattr(model.config, key, None) for key in SETTINGS},
        {key: steps.get(key) for key in used},
    )


def _image_config(files: ModelFiles) -> Any:
    """Refuse what is not an image model before its weights are downloaded."""
    name, kind = repr(files.source), files.config.get("model_type")
    if kind not in transformers.CONFIG_MAPPING:
        if "auto_map" in files.config:
            raise EncoderError(f"{name} needs its repository's own code, which is never run")
        raise EncoderError(
            f"{name} is not a model that timm or transformers {transformers.__version__} knows "
            f"(its model_type is {kind!r})"
        )
    if files.config.get("quantization_config"):  # Some quantisers fetch their kernels from the hub.
        raise EncoderError(f"{name} is quantised; use the model's plain weights")
    config = transformers.AutoConfig.from_pretrained(files.folder, **LOCAL)
    if config.is_encoder_decoder:
        raise EncoderError(f"{name} is not an image model but an encoder and decoder ({kind})")
    model_class = transformers.MODEL_MAPPING.get(type(config), None)
    if hasattr(config, "vision_config"):  # Two towers, as in CLIP, and no chat model.
        takes_pictures = hasattr(model_class, "get_text_features")
    else:
        takes_pictures = getattr(model_class, "main_input_name", None) == "pixel_values"
    if not takes_pictures:
        raise EncoderError(f"{name} is not an image model (its model_type is {kind!r})")
    if hasattr(config, "mask_ratio"):  # A masked autoencoder would see a random quarter.
        config.mask_ratio = 0.0
    return config


def _model(files: ModelFiles, config: Any) -> Any:
    """Left to itself, transformers fills in whatever is missing at random."""
    whole, report = transformers.AutoModel.from_pretrained(
        files.folder,
        config=config,
        dtype=torch.float32,
        attn_implementation=None,  # A config may name a kernel on the hub, which is code.
        weights_only=True,
        ignore_mismatched_sizes=True,
        output_loading_info=True,
        **LOCAL,
    )
    model = whole.vision_model if hasattr(config, "vision_config") else whole
    prefix = "" if model is whole else "vision_model."
    # Many checkpoints lack these, and no token depends on them. Nor may the identity.
    if getattr(model, "pooler", None) is not None and list(model.pooler.parameters()):
        model.pooler = None
    for module in model.modules():
        if isinstance(getattr(module, "mask_token", None), nn.Parameter):
            module.mask_token = None
    tensors = model.state_dict(prefix=prefix)
    needed = {key for key, value in tensors.items() if value.is_floating_point()}
    absent = {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
    refuse_random(files.source, needed & absent)
    return model


def _count(model: nn.Module, names: tuple[str, ...]) -> int:
    """How many tokens these parameters make. Those of a pooling head come after the last layer."""
    return sum(
        value.numel() // value.shape[-1]
        for key, value in model.named_parameters()
        if key.rpartition(".")[2] in names and not key.startswith("head.")
    )


@contextmanager
def _quiet() -> Iterator[None]:
    """No table of the classifier's unused weights, and no bar for reading a file."""
    level = logging.get_verbosity()
    logging.set_verbosity_error()
    previous = logging.set_tqdm_hook(lambda make, args, kw: make(*args, **{**kw, "disable": True}))
    try:
        yield
    finally:
        logging.set_verbosity(level)
        logging.set_tqdm_hook(previous)
