"""`experiment=episode_retrieval`: how often the frame after a cue is found, among many days."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, cast

from hydra.utils import instantiate
from omegaconf import DictConfig, ListConfig
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from laplace_nn import EpisodicTimeline
from laplace_nn.core import checks
from laplace_nn.experiments.episode_retrieval import footage
from laplace_nn.experiments.episode_retrieval.figure import draw
from laplace_nn.experiments.episode_retrieval.model import METHODS, Retriever
from laplace_nn.experiments.episode_retrieval.revisit.experiment import revisit
from laplace_nn.experiments.episode_retrieval.trials import Examiner, Trial
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.simulate import lone_trainer
from laplace_nn.experiments.stream import timescales

Condition = tuple[str, int, float]  # the kind of cue, the number of days, and the noise


class Trials(Dataset[Trial]):
    """One trial for each condition, made when it is needed."""

    def __init__(
        self, examiner: Examiner, days: Sequence[Tensor], conditions: Sequence[Condition]
    ) -> None:
        self.examiner, self.days, self.conditions = examiner, days, conditions
        self.asked: dict[Condition, int] = {}

    def __len__(self) -> int:
        return len(self.conditions)

    def __getitem__(self, index: int) -> Trial:
        kind, days, noise = condition = self.conditions[index]
        trial: Trial = getattr(self.examiner, kind)(self.days[:days], noise)
        self.asked[condition] = trial.sights.numel()
        return trial


def episode_retrieval(run: Run) -> Results:
    """With `revisit.recordings` the cues come from a second recording, and else from noise."""
    cfg = run.cfg
    section = cfg.get("revisit") or {}  # configs of earlier releases have none
    if section.get("recordings") is not None:
        if cfg.data.root is not None:
            raise ValueError("give data.root or revisit.recordings, not both")
        return revisit(run)
    if stray := [key for key in ("unrelated", "ends") if section.get(key) is not None]:
        raise ValueError(f"revisit.{stray[0]} needs revisit.recordings")
    _check_settings(cfg)
    scales = timescales(cfg, "working"), timescales(cfg, "episodic")
    examiner = Examiner(cfg.cue_frames, cfg.questions, cfg.seed)
    days = _read_days(cfg, examiner.shortest_day)
    longest, noise = len(days), float(cfg.noise)
    lengths = sorted({min(count, longest) for count in cfg.sweeps.days})
    noises = sorted({noise, *map(float, cfg.sweeps.noise)})
    errors = sorted({0.0, float(cfg.age_error), *map(float, cfg.sweeps.age_error)})
    frames = sum(map(len, days))
    run.say(f"{longest} days, with {frames:,} keyframes of {days[0].shape[1]} features.")

    conditions = sorted(
        {("ordinary", count, noise) for count in lengths}
        | {(kind, longest, level) for kind in ("ordinary", "ambiguous") for level in noises}
        | {("recurring", longest, noise)}
    )
    trials = Trials(examiner, days, conditions)
    retriever = Retriever(
        EpisodicTimeline(days[0].shape[1], *scales, storage="history"), errors, cfg.whiten
    )
    with lone_trainer(run) as trainer:
        outputs = trainer.predict(retriever, DataLoader(trials, batch_size=None))
    shares = dict(zip(conditions, cast(list[dict[str, list[float]]], outputs), strict=True))

    def point(
        kind: str, days: int = longest, noise: float = noise, age_error: float = cfg.age_error
    ) -> dict[str, float]:
        return {
            name: row[errors.index(age_error)] for name, row in shares[kind, days, noise].items()
        }

    def curve(kind: str, setting: str, values: Sequence[Any]) -> Results:
        points = [point(kind, **{setting: value}) for value in values]
        return {setting: values, **{name: [each[name] for each in points] for name in METHODS}}

    accuracy = {kind: point(kind) for kind in ("ordinary", "ambiguous")}
    accuracy["recurring"] = point("recurring", age_error=0)
    results = {
        "data": cfg.data.root or "drawn",
        "days": longest,
        "frames": frames,
        "questions": {kind: trials.asked[kind, longest, noise] for kind in accuracy},
        "accuracy": accuracy,
        "curves": {
            "days": curve("ordinary", "days", lengths),
            "noise": curve("ordinary", "noise", noises),
            "age_error": curve("ordinary", "age_error", errors),
            "ambiguous": curve("ambiguous", "noise", noises),
            "recurring": curve("recurring", "age_error", errors),
        },
    }
    run.table(
        ["Right next frame", "Any cue", "Ambiguous last frame", "Same cue every day"],
        (
            [label, *(f"{row[name]:.0%}" for row in accuracy.values())]
            for name, label in METHODS.items()
        ),
    )
    run.figure("episode_retrieval", draw(results, cfg))
    return results


def _read_days(cfg: DictConfig, shortest: int) -> list[Tensor]:
    if cfg.data.root is None:
        clips = footage.drawn(instantiate(cfg.encoder), cfg.seed)
        clips = islice(clips, 10 * max(cfg.sweeps.days))  # or too few keyframes would never end
    else:
        root = str(cfg.data.root)
        clips = footage.from_folder(root, lambda: instantiate(cfg.encoder), cfg.data.fps)
    every_day = footage.days_of(islice(clips, cfg.data.skip, None), cfg.data.same_scene, shortest)
    if not (days := list(islice(every_day, max(cfg.sweeps.days)))):
        raise ValueError(
            f"the footage has fewer than {shortest} keyframes: add more, raise data.same_scene "
            "or data.fps, or lower cue_frames or data.skip"
        )
    return days


def _check_settings(cfg: DictConfig) -> None:
    """Fail before the footage is encoded, which can take minutes."""

    def up_to(most: float) -> Callable[[str, Any], None]:
        def check(key: str, value: Any) -> None:
            if not 0 <= checks.finite(key, value) <= most:
                raise ValueError(f"{key} must be from 0 to {most:g}, got {value}")

        return check

    rules: dict[str, Callable[[str, Any], Any]] = {"noise": up_to(100), "age_error": up_to(0.9)}
    try:
        for key, rule in rules.items():
            rule(key, cfg[key])
        for key, rule in (rules | {"days": checks.count}).items():
            if not isinstance(cfg.sweeps[key], ListConfig) or not cfg.sweeps[key]:
                raise ValueError(f"sweeps.{key} must be a list of numbers, such as [1,2]")
            for value in cfg.sweeps[key]:
                rule(f"sweeps.{key}", value)
        if not isinstance(cfg.whiten, bool):
            raise ValueError(f"whiten must be true or false, got {cfg.whiten!r}")
        checks.count("cue_frames", cfg.cue_frames)
        checks.count("questions", cfg.questions)
        checks.positive("data.fps", cfg.data.fps)
        up_to(1)("data.same_scene", cfg.data.same_scene)
        if type(cfg.data.skip) is not int or cfg.data.skip < 0:
            raise ValueError(f"data.skip must be a whole number from 0 up, got {cfg.data.skip!r}")
    except TypeError as error:
        raise ValueError(str(error)) from error
