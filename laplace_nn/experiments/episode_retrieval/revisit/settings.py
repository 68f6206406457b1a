"""The `revisit` section of the config, checked."""

from dataclasses import dataclass
from typing import Any, Self, cast

from omegaconf import DictConfig, OmegaConf

from laplace_nn.core import checks

HEADLINE_PACES = (1.0, 0.5, 2.0)


@dataclass(frozen=True)
class Settings:
    """The config file says what each one means."""

    recordings: list[str]
    unrelated: list[str]
    ends: tuple[int, int] | None
    questions: int
    tolerance: int
    cue_frames: int
    lengths: list[int]
    paces: list[float]
    fps: float

    @classmethod
    def of(cls, cfg: DictConfig) -> Self:
        given = cast(dict[str, Any], OmegaConf.to_container(cfg.revisit, resolve=True))
        try:
            frames = checks.count("revisit.cue_frames", given["cue_frames"])
            lengths = [checks.count("revisit.lengths", x) for x in _listed("lengths", given)]
            paces = [checks.positive("revisit.paces", x) for x in _listed("paces", given)]
            return cls(
                _paths("recordings", given["recordings"]),
                _paths("unrelated", given["unrelated"]),
                _ends(given["ends"]),
                checks.count("revisit.questions", given["questions"]),
                _whole("tolerance", given["tolerance"]),
                frames,
                sorted({1, frames, *lengths}),
                sorted({*HEADLINE_PACES, *paces}),
                checks.positive("data.fps", cfg.data.fps),
            )
        except TypeError as error:
            raise ValueError(str(error)) from error


def _listed(key: str, given: dict[str, Any]) -> list[Any]:
    if not isinstance(given[key], list):
        raise ValueError(f"revisit.{key} must be a list of numbers, such as [1,2]")
    return list(given[key])


def _paths(key: str, value: Any) -> list[str]:
    paths = [] if value is None else value if isinstance(value, list) else [value]
    if not all(type(path) in (str, int) and path != "" for path in paths):
        raise ValueError(f"revisit.{key} must be a path or a list of paths, got {value!r}")
    return [str(path) for path in paths]


def _whole(key: str, value: Any) -> int:
    if type(value) is not int or value < 0:
        raise ValueError(f"revisit.{key} must count frames, from 0 up; got {value!r}")
    return value


def _ends(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    if isinstance(value, list) and len(value) == 2:
        first, last = (_whole("ends", each) for each in value)
        if first <= last:
            return first, last
    raise ValueError(f"revisit.ends must be a first and a last frame, as in [30,99]; got {value}")
