"""The labels that a recall chooses between."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import normalize

from laplace_nn.storage.sealed_file import FilePath
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.matching import find_matches
from laplace_nn.video.memory.catalogue import Catalogue
from laplace_nn.video.memory.encoding import Media
from laplace_nn.video.memory.lazy_encoder import reads_text
from laplace_nn.video.stills import is_image_name, is_video_name

_COMPARED = 1024  # steps of the memory, from which a threshold is set
_TEXT_LIKE = 0.5  # CLIP's texts and pictures lie in separate cones, and never get this close


@dataclass
class Labels:
    names: list[str]  # as given
    vectors: Tensor  # [C,N], of unit length
    are_texts: bool | None  # None if they came as embeddings

    def match(self, frames: Tensor, catalogue: Catalogue) -> bool:
        """Whether `locate` would take one of `frames` `[D,N]` for one of the labels."""
        others = catalogue.moments.vectors[0]
        among = torch.cat([frames, others[:: 1 + len(others) // _COMPARED]])
        text = (
            (among @ self.vectors.T).max() < _TEXT_LIKE
            if self.are_texts is None
            else self.are_texts
        )
        return any(
            find_matches(among, label[None], bool(text)).found[: len(frames)].any()
            for label in self.vectors
        )


def read_labels(
    given: Sequence[FilePath] | Mapping[str, Media],
    encoder: Callable[[], FrameEncoder],
    vectors_of: Callable[[Media], Tensor],
) -> Labels:
    """Embed texts, or else examples: an example's label is the mean of its frames."""

    def of_examples(examples: Mapping[str, Media], are_texts: bool | None) -> Labels:
        means = torch.stack([vectors_of(example).mean(0) for example in examples.values()])
        return Labels(list(examples), normalize(means, dim=1), are_texts)

    if isinstance(given, Mapping):
        return of_examples(given, None)
    if isinstance(given, str | os.PathLike):
        raise TypeError(f"labels must be a list or a dict, not the one label {given!r}")
    names = list(dict.fromkeys(os.fspath(label) for label in given))
    if not all(name.strip() for name in names):
        raise ValueError("a label is empty")
    takes_text = reads_text(encoder())
    texts = [name for name in names if not _is_example(name, takes_text)]
    if not texts:
        return of_examples({name: name for name in names}, False)
    if not takes_text:
        raise ValueError(
            f"the label {texts[0]!r} is no file, and the {encoder().name} encoder cannot read "
            "text; give example images, or make the memory with the clip encoder"
        )
    if len(texts) < len(names):
        example = next(name for name in names if name not in texts)
        raise ValueError(
            f"the label {example!r} is a file and {texts[0]!r} is text; use one kind, "
            "since any picture is closer to a frame than any text"
        )
    return Labels(names, encoder().encode_text(names), True)


def short_labels(names: Sequence[str]) -> list[str]:
    """Examples without their folders, where that tells them apart."""
    short = [Path(name).name or name if _is_example(name, True) else name for name in names]
    return short if len(set(short)) == len(names) else list(names)


def _is_example(label: str, takes_text: bool) -> bool:
    """A misspelt picture is a missing file, not a text. A folder's bare name may be a word."""
    path = os.path.expanduser(label)  # noqa: PTH111 (pathlib raises on texts that are no paths)
    if os.path.isdir(path):  # noqa: PTH112
        return not takes_text or "/" in label or os.sep in label
    named = is_image_name(Path(label)) or is_video_name(Path(label))
    return named or os.path.isfile(path)  # noqa: PTH113
