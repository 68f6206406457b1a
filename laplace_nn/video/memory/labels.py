"""The labels that a recall chooses between."""

import mimetypes
import os
from collections.abc import Sequence
from pathlib import Path

import torch

from laplace_nn.video.embedding import embed
from laplace_nn.video.encoder import FrameEncoder
from laplace_nn.video.memory.answers import Labels
from laplace_nn.video.memory.video_memory import VideoMemory


def read_labels(given: Sequence[str], memory: VideoMemory, encoder: FrameEncoder) -> Labels:
    """Embed texts, or else files: an example's label is the mean of its frames."""
    names = list(dict.fromkeys(given))
    if not all(name.strip() for name in names):
        raise ValueError("--label is empty")
    reads_text = type(encoder).encode_text is not FrameEncoder.encode_text
    texts = [name for name in names if not _is_example(name, reads_text)]
    if not texts:
        means = [embed(name, encoder, memory.fps).vectors.mean(0) for name in names]
        short = [Path(name).name or name for name in names]
        short = short if len(set(short)) == len(names) else names
        return Labels(names, short, torch.stack(means) - memory.centre)
    if not reads_text:
        raise ValueError(
            f"--label {texts[0]!r} is no file, and the {encoder.name} encoder cannot read text; "
            "give example images, or make the memory with --encoder clip"
        )
    if len(texts) < len(names):
        example = next(name for name in names if name not in texts)
        raise ValueError(
            f"--label {example!r} is a file and {texts[0]!r} is text; use one kind, "
            "since any picture is closer to a frame than any text"
        )
    # Texts do not share the images' common part, so they are not centred.
    return Labels(names, names, encoder.encode_text(names))


def _is_example(label: str, reads_text: bool) -> bool:
    """A misspelt picture is a missing file, not a text. A folder's bare name may be a word."""
    path = os.path.expanduser(label)  # noqa: PTH111 (pathlib raises on texts that are no paths)
    if os.path.isdir(path):  # noqa: PTH112
        return not reads_text or "/" in label or os.sep in label
    suffix = "." + label.rpartition(".")[2].lower() if "." in label else ""
    kind = mimetypes.guess_type(f"file{suffix}")[0] or ""
    return os.path.isfile(path) or kind.startswith(("image/", "video/"))  # noqa: PTH113
