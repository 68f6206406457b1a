"""How often a place is found again from a second recording, by the cue's length and pace."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from statistics import fmean

from hydra.utils import instantiate
from torch import Tensor

from laplace_nn.experiments.episode_retrieval.revisit import baselines, cues, recordings, report
from laplace_nn.experiments.episode_retrieval.revisit.cues import CHANGES, Cue, steady
from laplace_nn.experiments.episode_retrieval.revisit.figure import draw
from laplace_nn.experiments.episode_retrieval.revisit.scoring import METHODS, Pair, Route, Shares
from laplace_nn.experiments.episode_retrieval.revisit.settings import HEADLINE_PACES, Settings
from laplace_nn.experiments.runner import Results, Run

Value = int | float | str
Sweeps = dict[str, dict[Value, list[Cue]]]  # the cues for each value of each setting


def revisit(run: Run) -> Results:
    settings = Settings.of(run.cfg)
    paths = recordings.find("revisit.recordings", settings.recordings)
    others = recordings.find("revisit.unrelated", settings.unrelated)
    frames = _common_length(paths, settings.fps)
    first, last = settings.ends or (0, frames - 1)
    if last >= frames:
        raise ValueError(f"revisit.ends reaches frame {last}, but the last one is {frames - 1}")
    sweeps = _sweeps(settings, first, last, run.cfg.seed)
    foreign_cues = [_foreign_cues(path, settings) for path in others]

    every = recordings.read([*paths, *others], lambda: instantiate(run.cfg.encoder), settings.fps)
    walks, foreign, names = every[: len(paths)], every[len(paths) :], recordings.names(paths)
    run.say(f"{len(walks)} recordings of {frames:,} frames, with {walks[0].shape[1]} features.")
    indices = list(combinations(range(len(walks)), 2))
    pairs = [Pair(walks[a], walks[b], settings.fps, settings.tolerance) for a, b in indices]
    searches = sorted({(min(paces), max(paces)) for paces in (HEADLINE_PACES, settings.paces)})
    grids = [baselines.search(*search) for search in searches]
    shares = {
        setting: {
            value: [pair.accuracy(asked, grids) for pair in pairs] for value, asked in sweep.items()
        }
        for setting, sweep in sweeps.items()
    }

    def answered(length: int) -> Results:
        asked = sweeps["length"][length]
        stored = [Route(walk, settings.fps) for walk in walks[:-1]]
        clips = [
            vectors[cue[-length:]]
            for vectors, own in zip(foreign, foreign_cues, strict=True)
            for cue in own
        ]
        return {
            "seen": _rate([x for pair in pairs for x in pair.answered(asked)]),
            "unseen": _rate([x for pair in pairs for x in pair.answered_elsewhere(asked)]),
            "unrelated": _rate(_answered_by(stored, clips)),
        }

    by_pace = shares["pace"]
    results = {
        "recordings": names,
        "frames": frames,
        "ends": [first, last],
        "cue_frames": settings.cue_frames,
        "tolerance": settings.tolerance,
        "seqslam_searches": [list(search) for search in searches],
        "accuracy": {
            "clip": _mean([each for pace in HEADLINE_PACES for each in by_pace[pace]]),
            "still": _mean(shares["length"][1]),
            "changing": _mean([each for row in shares["change"].values() for each in row]),
        },
        "pairs": [
            {
                "stored": names[stored],
                "cue": names[second],
                "clip": {f"{pace:g}": by_pace[pace][index] for pace in HEADLINE_PACES},
                "still": shares["length"][1][index],
            }
            for index, (stored, second) in enumerate(indices)
        ],
        "answered": {"clip": answered(settings.cue_frames), "still": answered(1)},
        "curves": {
            setting: {
                setting: list(rows),
                "questions": [len(pairs) * len(asked) for asked in sweeps[setting].values()],
                **{method: [_mean(row)[method] for row in rows.values()] for method in METHODS},
            }
            for setting, rows in shares.items()
        },
    }
    report.show(run, results)
    run.figure("episode_retrieval", draw(results))
    return results


def _common_length(paths: Sequence[Path], fps: float) -> int:
    if len(paths) < 2:
        raise ValueError(
            f"revisit.recordings must name two or more recordings, and names {len(paths)}: "
            "give [FIRST,SECOND], or a folder that holds them"
        )
    counts = [recordings.count_frames(path, fps) for path in paths]
    if len(set(counts)) > 1:
        each = zip(recordings.names(paths), counts, strict=True)
        raise ValueError(
            "the recordings must be equally long, since frames of one number show one place; "
            f"but {', '.join(f'{name} has {count} frames' for name, count in each)}"
        )
    if counts[0] < 2:
        raise ValueError("the recordings are too short: each must have more than one frame")
    return counts[0]


def _sweeps(settings: Settings, first: int, last: int, seed: int) -> Sweeps:
    ends, usual = cues.spread(first, last, settings.questions), settings.cue_frames
    sweeps: Sweeps = {
        "length": {count: cues.make(ends, count, steady(1), seed) for count in settings.lengths},
        "pace": {pace: cues.make(ends, usual, steady(pace), seed) for pace in settings.paces},
        "change": {name: cues.make(ends, usual, gait, seed) for name, gait in CHANGES.items()},
    }
    for setting, sweep in sweeps.items():
        for value, asked in sweep.items():
            if not asked:
                raise ValueError(
                    f"the recordings are too short: no cue of {setting} {value} fits into frames "
                    f"0 to {ends[-1]}. Lower revisit.cue_frames, revisit.lengths or "
                    "revisit.paces, or raise revisit.ends or a video's data.fps"
                )
    return sweeps


def _foreign_cues(path: Path, settings: Settings) -> list[Cue]:
    frames, length = recordings.count_frames(path, settings.fps), settings.cue_frames
    if frames < length:
        raise ValueError(
            f"revisit.unrelated is too short: {str(path)!r} has {frames} frames, and a cue {length}"
        )
    return cues.make(cues.spread(length - 1, frames - 1, settings.questions), length, steady(1), 0)


def _answered_by(routes: Sequence[Route], clips: Sequence[Tensor]) -> list[bool]:
    return [route.find(clip).sight is not None for route in routes for clip in clips]


def _rate(answered: Sequence[bool]) -> Results:
    return {"share": fmean(answered) if answered else None, "questions": len(answered)}


def _mean(rows: Sequence[Shares]) -> Shares:
    return {method: fmean(row[method] for row in rows) for method in METHODS}
