"""A timm model as a backbone."""

import timm
from timm.data import create_transform, resolve_model_data_config
from torch import Tensor

from laplace_nn.video.errors import EncoderError
from laplace_nn.video.pretrained.backbone import Backbone, Tokens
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
    files.need_weights(*WEIGHTS)
    # Given another number of classes than the checkpoint's, timm lets any weight be missing.
    stored = {**files.config.get("pretrained_cfg", {}), **files.config}
    model = timm.create_model(
        f"local-dir:{files.folder}", pretrained=True, num_classes=stored.get("num_classes")
    )
    model.reset_classifier(0)
    preprocessing = resolve_model_data_config(model)
    has_class = getattr(model, "cls_token", None) is not None
    special = getattr(model, "num_prefix_tokens", int(has_class))

    def tokens(pixels: Tensor) -> Tokens:
        last = model.forward_features(pixels)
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
