"""A model's files: in a folder, in the hub's cache, or downloaded into it."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from laplace_nn.video.errors import EncoderError, summarise

CONFIG = "config.json"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")


class ModelFiles:
    """Fetches only the files that are asked for, and uses the network only for one that is absent.

    Both libraries then load from `folder`, so neither fetches anything by itself.

    Attributes:
        source: The hub's name or the folder's absolute path, which finds the model again.
        config: Its ``config.json``.
    """

    def __init__(self, model: str) -> None:
        path = Path(os.path.expanduser(model.removeprefix("local-dir:")))  # noqa: PTH111
        self._on_hub = not os.path.exists(path)  # noqa: PTH110 (pathlib's raises on a long name)
        self.folder: Path
        if self._on_hub:
            from huggingface_hub import try_to_load_from_cache

            self.source = _hub_name(model)
            cached = try_to_load_from_cache(self.source, CONFIG)
            if isinstance(cached, str):
                self.folder = Path(cached).parent
            elif not self._download(CONFIG):
                raise self._no_config()
        elif path.is_dir():
            self.folder = path.absolute()
            self.source = str(self.folder)
        else:
            raise EncoderError(
                f"the model {model!r} is a file; give the folder with its {CONFIG} and its weights"
            )
        if not (self.folder / CONFIG).is_file():
            raise self._no_config()
        self.config = self._read(CONFIG)

    def find(self, *names: str) -> str | None:
        """The first of these files that the model has. It is in `folder` afterwards."""
        here = next((name for name in names if (self.folder / name).is_file()), None)
        if here or not self._on_hub:
            return here
        return next(filter(self._download, names), None)

    def need_weights(self, *names: str) -> Path:
        """Find one of these files and, if it is an index, all of its shards."""
        name = self.find(*names)
        if name is None:
            raise EncoderError(f"{self.source!r} has no weights: {names[0]} is missing")
        if name.endswith(".json"):
            for shard in sorted(set(self._read(name)["weight_map"].values())):
                self.need_weights(shard)
        return self.folder / name

    def _read(self, name: str) -> dict[str, Any]:
        try:
            content = json.loads((self.folder / name).read_text(encoding="utf-8"))
            if not isinstance(content, dict):
                raise ValueError("it holds no JSON object")
        except (OSError, ValueError) as error:
            raise EncoderError(
                f"cannot read the {name} of {self.source!r}: {summarise(error)}"
            ) from error
        return content

    def _download(self, name: str) -> bool:
        from huggingface_hub import errors, hf_hub_download

        try:
            if name == CONFIG:
                _reach_hub(self.source)
            self.folder = Path(hf_hub_download(self.source, name)).parent
        except errors.RemoteEntryNotFoundError:
            return False
        except errors.RepositoryNotFoundError as error:
            raise EncoderError(
                f"the model {self.source!r} is neither a folder nor open to you on the Hugging "
                "Face hub; check the name, and for a private or gated one run `hf auth login`"
            ) from error
        except Exception as error:  # The hub, its HTTP client and the disk each have their own.
            raise EncoderError(
                f"the model {self.source!r} is not on this machine and could not be downloaded. "
                "Connect once, or download its folder elsewhere and give that path as the model. "
                f"({summarise(error)})"
            ) from error
        return True

    def _no_config(self) -> EncoderError:
        return EncoderError(
            f"{self.source!r} has no {CONFIG}, so it is not a model of transformers or timm; "
            "weights of open_clip go with the clip encoder"
        )


def _reach_hub(source: str) -> None:
    """Without a network, fail at once: a download would try again for half a minute."""
    from huggingface_hub import constants, errors, get_hf_file_metadata, hf_hub_url

    with suppress(errors.HfHubHTTPError):  # The hub answered. The download deals with how.
        get_hf_file_metadata(hf_hub_url(source, CONFIG), timeout=constants.HF_HUB_ETAG_TIMEOUT)


def _hub_name(model: str) -> str:
    """``owner/name`` as it is, and one of timm's own names as that of its repository."""
    name = model.removeprefix("hf-hub:")
    if re.fullmatch(r"\w[\w.-]*", name):
        import timm

        if timm.list_pretrained(name if "." in name else f"{name}.*"):
            name = getattr(timm.get_pretrained_cfg(name), "hf_hub_id", None) or name
    if not _HUB_NAME.fullmatch(name):
        raise EncoderError(
            f"the model {model!r} is not a folder, a name on the hub such as "
            "facebook/dinov2-small, or one of timm's such as resnet18.a1_in1k"
        )
    return name
