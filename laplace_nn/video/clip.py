"""Images and texts in one space, with open_clip."""

import logging
import os
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import cosine_similarity, normalize

from laplace_nn.video.clip_identity import Checkpoint, ClipIdentity, weights_hash
from laplace_nn.video.device import check_device
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.errors import EncoderError, NoTextWarning, summarise
from laplace_nn.video.rgb import to_rgb

BATCH = 32
# The cosine between a frame's embedding and that of a small copy of it. Models that were trained
# apart share no axes, which gives about 0.
SAME_MODEL = 0.6


class ClipEncoder(FrameEncoder):
    """A pretrained open_clip model. It has the weights that were asked for, or is not made.

    Weights do not record their activation, and those trained with QuickGELU (OpenAI, LAION-400M,
    MetaCLIP, DFN) are worse in a GELU model. A tag or file name that shows this is refused. A file
    alone loads with a warning, which ``trained_as`` settles. For text, SigLIP in a folder needs its
    tokenizer's files too.

    Args:
        model: An open_clip architecture. An ``open_clip_config.json`` beside the weights takes
            its place.
        weights: A tag of that model (downloaded once), ``hf-hub:owner/name``, a file or a folder.
        device: Where the model runs; by default CUDA if there is one, else the CPU.
        trained_as: For a file with no config beside it, the tag whose activation and
            preprocessing it shares.

    Raises:
        EncoderError: The weights are missing or damaged, or do not fit the model.
    """

    name = "clip"
    identity: ClipIdentity

    def __init__(
        self,
        model: str = "ViT-B-32",
        weights: str | os.PathLike[str] = "laion2b_s34b_b79k",
        device: str | torch.device | None = None,
        *,
        trained_as: str | None = None,
    ) -> None:
        if not weights:
            raise EncoderError("the clip encoder needs weights: a tag, a file or a folder")
        self.device = check_device(device)

        import open_clip
        from open_clip.transform import PreprocessCfg, image_transform_v2

        from laplace_nn.video.clip_weights import find_checkpoint

        weights = os.fspath(weights)
        checkpoint = find_checkpoint(model, weights, trained_as)
        # The hub's cache holds no tokenizer files until they are asked for by the hub's name.
        self._tokenizer_source = weights if weights.startswith("hf-hub:") else checkpoint.model
        self._model = _load(checkpoint).to(self.device).eval().requires_grad_(False)
        preprocessing = open_clip.get_model_preprocess_cfg(self._model)
        self._preprocess = image_transform_v2(PreprocessCfg(**preprocessing), is_train=False)

        architecture = open_clip.get_model_config(checkpoint.model)
        self._n_features = architecture["embed_dim"]
        self.identity = ClipIdentity(checkpoint, architecture, preprocessing, self._model)
        by_name = checkpoint.tag or weights.startswith("hf-hub:")
        self.settings = {
            "model": model,
            "weights": weights if by_name else str(checkpoint.file),
            "trained_as": trained_as,
        }
        text = architecture.get("text_cfg", {})
        if text.get("hf_tokenizer_name") or text.get("tokenizer_type"):
            # Now, while there may be a network, and before hours of video are encoded.
            try:
                self._tokenizer  # noqa: B018
            except EncoderError as error:
                warnings.warn(str(error), NoTextWarning, stacklevel=2)

    def matches(self, identity: Any, samples: Iterable[tuple[Image.Image, Tensor]] = ()) -> bool:
        """Whether embeddings that were stored under ``identity`` come from the same weights.

        Version 0.1 stored only the name of a tag. Its weights are compared if they are on this
        machine. If not, ``samples``, pictures with their stored embeddings, are encoded again.
        """
        import open_clip

        from laplace_nn.video.clip_weights import stored_tag

        if identity == self.identity:
            return True
        tagged = stored_tag(identity)
        if tagged is None:
            return False
        model, preprocessing, file = tagged
        if not self.identity.is_built_like(open_clip.get_model_config(model), preprocessing):
            return False
        if file:
            weights = weights_hash(_load(Checkpoint(file, model, preprocessing)))
            return weights == self.identity["weights"]
        pairs = list(islice(samples, BATCH))
        if not pairs:
            return False
        pictures, stored = zip(*pairs, strict=True)
        again = self.encode_images(pictures)
        return bool(cosine_similarity(again, torch.stack(stored).to(again)).median() >= SAME_MODEL)

    def encode_images(self, images: Sequence[Image.Image]) -> Tensor:
        def prepare(batch: Sequence[Image.Image]) -> Tensor:
            return torch.stack([self._preprocess(to_rgb(image)) for image in batch])

        return self._encode(images, prepare, self._model.encode_image)

    def encode_text(self, texts: Sequence[str]) -> Tensor:
        """``[T, N]``. A text is cut to the model's context, which is usually 77 tokens."""
        if isinstance(texts, str):
            raise EncoderError(f"texts must be a list of strings, such as [{texts!r}]")
        return self._encode(texts, self._tokenizer, self._model.encode_text)

    @cached_property
    def _tokenizer(self) -> Callable[[Any], Tensor]:
        import open_clip

        try:
            return open_clip.get_tokenizer(self._tokenizer_source)
        except ImportError as error:
            raise EncoderError(f"this model cannot encode text {_without(error.name)}") from error
        except Exception as error:  # The hub, transformers and the disk each have their own.
            advice = "connect once, or put its files (tokenizer.json and the like) with the weights"
            raise EncoderError(
                f"this model cannot encode text without its tokenizer; {advice} "
                f"({summarise(error)})"
            ) from error

    @torch.no_grad()
    def _encode(
        self, items: Sequence[Any], prepare: Callable[[Any], Tensor], tower: Callable[..., Tensor]
    ) -> Tensor:
        items = list(items)
        vectors = torch.empty(len(items), self._n_features, dtype=torch.float32, device="cpu")
        # A caller's mixed precision must not change what the cache keeps under this identity.
        with torch.autocast(self.device.type, enabled=False):
            for start in range(0, len(items), BATCH):
                inputs = prepare(items[start : start + BATCH]).to(self.device)
                vectors[start : start + BATCH] = tower(inputs)
        if not vectors.isfinite().all():
            raise EncoderError("the CLIP model gave non-finite embeddings; its weights are damaged")
        return normalize(vectors, dim=1)


def _without(module: str | None) -> str:
    package = (module or "transformers").partition(".")[0]
    return f"without the package {package}; run `pip install {package}`"


def _load(checkpoint: Checkpoint) -> Any:
    """Build the model, then load strictly: left to itself, open_clip may keep random weights."""
    import open_clip

    file = repr(str(checkpoint.file))
    try:
        with _no_random_weights_warning(), torch.random.fork_rng(devices=[]):
            model = open_clip.create_model(
                checkpoint.model,
                load_weights=False,
                pretrained_text=False,
                force_preprocess_cfg=checkpoint.preprocessing,
            )
        open_clip.load_checkpoint(model, str(checkpoint.file), strict=True, weights_only=True)
    except pickle.UnpicklingError as error:
        raise EncoderError(
            f"{file} is not a file of plain tensors, and anything else could run code; "
            "use weights in the safetensors format"
        ) from error
    except Exception as error:
        if "install transformers" in str(error):  # For a text tower from Hugging Face.
            raise EncoderError(f"this model cannot be built {_without('transformers')}") from error
        raise EncoderError(
            f"cannot load {file} as {checkpoint.model}: the file is damaged or belongs to "
            f"another model ({summarise(error)})"
        ) from error
    return model.float()


@contextmanager
def _no_random_weights_warning() -> Iterator[None]:
    def keep(record: logging.LogRecord) -> bool:
        return record.levelno > logging.WARNING

    logger = logging.getLogger("open_clip.factory")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
