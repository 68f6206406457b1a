"""Find open_clip weights, and the architecture and preprocessing that belong to them."""

import difflib
import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

import open_clip
from huggingface_hub import try_to_load_from_cache
from open_clip.pretrained import download_pretrained_from_hf

from laplace_nn.video.clip_identity import Checkpoint
from laplace_nn.video.errors import EncoderError, summarise

CONFIG = "open_clip_config.json"
USUAL_FILES = ("open_clip_model.safetensors", "open_clip_pytorch_model.bin")
SUFFIXES = (".safetensors", ".bin", ".pt", ".pth")
PREPROCESSING = ("mean", "std", "interpolation", "resize_mode")
QUICK_GELU_NAMES = re.compile(r"quick_?gelu|openai|metaclip|dfn\d", re.IGNORECASE)
OFFLINE_ADVICE = (
    f"Connect once, or download the model's folder (weights and {CONFIG}) elsewhere and give its "
    "path as the weights, or use the thumbnail encoder, which needs none"
)


def find_checkpoint(model: str, weights: str, trained_as: str | None) -> Checkpoint:
    """Resolve a tag, ``hf-hub:`` name, file or folder, downloading if need be."""
    model = model.replace("/", "-")
    if weights.startswith("hf-hub:"):
        return _from_hub(weights)
    if open_clip.get_pretrained_cfg(model, weights):
        return _from_tag(model, weights)
    path = Path(os.path.expanduser(weights.removeprefix("local-dir:"))).absolute()  # noqa: PTH111
    if not path.exists():
        _check_model(model)
        raise EncoderError(
            f"the weights {weights!r} are not a file, a folder or a tag of {model} "
            f"(its tags: {_list_tags(model)})"
        )
    file = _file_in(path) if path.is_dir() else path
    if (file.parent / CONFIG).is_file():
        return _with_config(file)
    return _without_config(file, model, trained_as)


def stored_tag(identity: Any) -> tuple[str, dict[str, Any], Path | None] | None:
    """For an identity that is a tag: its model, its preprocessing, and its file if it is here."""
    match identity:
        case {"encoder": "clip", "model": str(model), "weights": str(tag)}:
            if recipe := open_clip.get_pretrained_cfg(model, tag):
                return model, _preprocessing(recipe), _downloaded(recipe)
    return None


def _downloaded(recipe: dict[str, Any]) -> Path | None:
    """Look where `open_clip.download_pretrained` would, without going to the network."""
    places = [recipe.get("file")]
    repository, _, name = recipe.get("hf_hub", "").rpartition("/")
    if repository:
        names = (Path(name).with_suffix(".safetensors").name, name) if name else USUAL_FILES
        places += [try_to_load_from_cache(repository, each) for each in names]
    if recipe.get("url"):
        places.append(str(Path("~/.cache/clip", Path(recipe["url"]).name).expanduser()))
    files = (Path(place) for place in places if isinstance(place, str))
    return next((file for file in files if file.is_file()), None)


def _from_tag(model: str, tag: str) -> Checkpoint:
    recipe = _recipe(model, tag)
    try:
        file = open_clip.download_pretrained(recipe)
    except Exception as error:  # The hub, urllib and the disk each have their own.
        raise _not_downloaded(f"{model} / {tag}", error) from error
    return Checkpoint(Path(file), model, _preprocessing(recipe), tag.lower().replace("-", "_"))


def _from_hub(name: str) -> Checkpoint:
    repository = name.removeprefix("hf-hub:")
    try:
        download_pretrained_from_hf(repository, filename=CONFIG)
        file = download_pretrained_from_hf(repository)
    except Exception as error:
        raise _not_downloaded(name, error) from error
    return _with_config(Path(file))


def _not_downloaded(name: str, error: Exception) -> EncoderError:
    return EncoderError(
        f"the CLIP weights {name} are not on this machine and could not be downloaded. "
        f"{OFFLINE_ADVICE}. ({summarise(error)})"
    )


def _file_in(folder: Path) -> Path:
    for name in USUAL_FILES:
        if (folder / name).is_file():
            return folder / name
    files = sorted(file for file in folder.glob("[!.]*") if file.suffix in SUFFIXES)
    if not files:
        raise EncoderError(f"there are no weights in {str(folder)!r}; add {USUAL_FILES[0]}")
    if len(files) > 1:
        names = ", ".join(file.name for file in files)
        raise EncoderError(f"{str(folder)!r} holds several weights ({names}); give one of them")
    return files[0]


def _with_config(file: Path) -> Checkpoint:
    path = file.parent / CONFIG
    try:
        config = json.loads(path.read_text(encoding="utf-8"))
        if "vision_cfg" not in config["model_cfg"]:
            raise KeyError("vision_cfg")
        preprocessing = _preprocessing(config.get("preprocess_cfg", {}))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise EncoderError(
            f"{str(path)!r} is not an open_clip config with a model_cfg ({summarise(error)})"
        ) from error
    return Checkpoint(file, f"local-dir:{file.parent}", preprocessing)


def _without_config(file: Path, model: str, trained_as: str | None) -> Checkpoint:
    """Weights record neither activation nor preprocessing, and wrong ones load without error."""
    _check_model(model)
    recipes = {
        tag: open_clip.get_pretrained_cfg(model, tag)
        for tag in open_clip.list_pretrained_tags_by_model(model)
    }
    published = (tag for tag, recipe in recipes.items() if Path(recipe["url"]).name == file.name)
    if tag := trained_as or next(published, None):
        return Checkpoint(file, model, _preprocessing(_recipe(model, tag)))

    advice = f"name the tag that it follows with trained_as ({_list_tags(model)})"
    variants = [_preprocessing(recipe) for recipe in recipes.values()]
    if any(variant != variants[0] for variant in variants):
        raise EncoderError(
            f"cannot tell how to preprocess images for {str(file)!r}, as the weights of {model} "
            f"differ in that; put its {CONFIG} beside it, or {advice}"
        )
    twin = f"{model}-quickgelu"
    if twin in open_clip.list_models():
        if QUICK_GELU_NAMES.search(f"{file.parent.name}/{file.name}"):
            raise EncoderError(
                f"by its name, {str(file)!r} was trained with QuickGELU; use the model {twin}, "
                f"or if it was not, {advice}"
            )
        warnings.warn(
            f"{str(file)!r} does not say which activation it was trained with; taking GELU. "
            f"OpenAI, LAION-400M, MetaCLIP and DFN weights need the model {twin}. "
            f"To be sure, put its {CONFIG} beside it, or name its tag with trained_as.",
            stacklevel=4,
        )
    return Checkpoint(file, model, variants[0] if variants else {})


def _recipe(model: str, tag: str) -> dict[str, Any]:
    """What open_clip knows about a tag, provided that the model has the tag's activation."""
    recipe = open_clip.get_pretrained_cfg(model, tag)
    if not recipe:
        raise EncoderError(f"{tag!r} is not a tag of {model} (its tags: {_list_tags(model)})")
    if recipe.get("quick_gelu") and not open_clip.get_model_config(model).get("quick_gelu"):
        raise EncoderError(
            f"the weights {tag!r} were trained with QuickGELU; use the model {model}-quickgelu"
        )
    return recipe


def _preprocessing(config: dict[str, Any]) -> dict[str, Any]:
    return {key: config[key] for key in (*PREPROCESSING, "fill_color") if key in config}


def _list_tags(model: str) -> str:
    return ", ".join(open_clip.list_pretrained_tags_by_model(model)) or "none"


def _check_model(model: str) -> None:
    if model not in open_clip.list_models():
        close = difflib.get_close_matches(model, open_clip.list_models())
        hint = f"did you mean {' or '.join(close)}?" if close else "see open_clip.list_models()"
        raise EncoderError(
            f"unknown open_clip model {model!r}; {hint} "
            "(a model of transformers or timm goes with the dinov2 encoder)"
        )
