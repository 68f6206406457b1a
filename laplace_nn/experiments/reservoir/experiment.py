"""`experiment=reservoir`: recall from a pulse, what breaks it, and Fig. 2 to 4."""

from collections.abc import Iterable
from functools import cache

import torch
from torch import Tensor

from laplace_nn.core import checks, seeding
from laplace_nn.experiments.claims import Claim, report
from laplace_nn.experiments.reservoir import figures, objects, paths
from laplace_nn.experiments.reservoir.perception import Episodes, perceive
from laplace_nn.experiments.reservoir.recall import Stored
from laplace_nn.experiments.runner import Results, Run

_PAPER_ERROR = 0.11  # per cent
_SHOWN = 5  # episodes in the figures


def reservoir(run: Run) -> Results:
    cfg = run.cfg
    pictures = objects.load(seed=cfg.seed, **cfg.data)
    _check(run, *pictures.shape[:2])
    accuracies = {}

    @cache
    def episodes(by_view: bool) -> Episodes:
        seen, accuracies["by_view" if by_view else "by_object"] = perceive(run, pictures, by_view)
        return seen

    run.say("Storing and recalling the episodes")
    errors, shown = _recall(Stored(run, episodes(cfg.by_view)), [0, cfg.modest_noise, *cfg.noise])
    rows = {
        "shown": pictures[:_SHOWN].flatten(2),
        "recalled": shown["0"],
        f"with noise {cfg.modest_noise:g}": shown[f"{cfg.modest_noise:g}"],
    }
    run.figure("fig2", figures.recalled(rows))
    figures.film(run.folder / "recall.gif", rows)
    run.say(f"Wrote recall.gif, whose rows are: {', '.join(rows)}")
    claims = {
        "recall": Claim(
            "Episodes come back from a pulse", "error in %", errors["0"], "at_most", _PAPER_ERROR
        ),
        "noise": Claim(
            "Recall holds under modest noise",
            f"error in % at noise {cfg.modest_noise:g}",
            errors[f"{cfg.modest_noise:g}"],
            "at_most",
            1,
        ),
    }

    table = {"default": errors}
    for name, variant in (cfg.variants or {}).items():
        run.say(f"Variant {name}")
        stored = Stored(run, episodes(variant.by_view), **variant.memory)
        table[name] = _recall(stored, variant.noise)[0]
    results: Results = {"error_by_noise": table, "capacity": _capacity(run, pictures)}
    if cfg.paths:
        run.say("Tracing the paths")
        claims["laps"] = paths.laps(run, episodes(False))
        claims["branches"], results["branches"] = paths.branches(run, episodes(False), _PAPER_ERROR)

    guess = 100 * float((pictures - pictures.mean((0, 1))).abs().mean())
    lines = [[name, noise, f"{table[name][noise]:.2g}"] for name in table for noise in table[name]]
    for frames, ways in results["capacity"].items():
        lines += [[f"{frames} frames, {way}", "0", f"{ways[way]:.2g}"] for way in ways]
    run.table(["Memory", "Noise", "Error in %"], [*lines, ["the mean picture", "", f"{guess:.2g}"]])
    return {
        "data": "rendered" if cfg.data.root is None else "folder",
        "claims": report(run, claims),
        **results,
        "mean_picture_error": guess,
        "perceptron_accuracy": accuracies,
    }


def _check(run: Run, count: int, views: int) -> None:
    """Refuse now what would otherwise fail after a minute's work."""
    cfg = run.cfg
    variants = (cfg.variants or {}).values()
    for level in (cfg.modest_noise, *cfg.noise, *(n for item in variants for n in item.noise)):
        seeding.checked_noise(level)
    if cfg.paths and (count < _SHOWN or views < 2):
        raise ValueError(f"Fig. 3 and 4 need {_SHOWN} objects and 2 views; or set paths=null")
    for share in cfg.capacity:
        if not 1 <= checks.finite("capacity", share) <= 2:
            raise ValueError(f"each entry of capacity must be from 1 to 2, not {share}")


def _recall(stored: Stored, levels: Iterable[float]) -> tuple[dict[str, float], dict[str, Tensor]]:
    """The error and the first episodes, at each level of noise."""
    errors, shown = {}, {}
    for noise in sorted(set(levels)):
        _, frames = stored.replay(noise)
        errors[f"{noise:g}"] = float(stored.errors(frames).mean())
        shown[f"{noise:g}"] = frames[:_SHOWN].clone()
    return errors, shown


def _capacity(run: Run, pictures: Tensor) -> Results:
    """The error with more episodes; the new ones are the same objects upside down."""
    results = {}
    for share in run.cfg.capacity:
        more = torch.cat([pictures, pictures[: round((share - 1) * len(pictures))].flip(2)])
        frames = more.shape[:2].numel()
        run.say(f"Storing {frames} frames")
        stored = Stored(run, perceive(run, more, run.cfg.by_view)[0])
        results[str(frames)] = {
            way: float(stored.errors(stored.replay(forced=forced)[1]).mean())
            for way, forced in (("closed_loop", False), ("teacher_forced", True))
        }
    return results
