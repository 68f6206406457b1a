"""Search each model's learning rate, train its seeds, and record the test scores.

    python scripts/compare_peers.py shakespeare out data.root=FOLDER

The search leaves the test set alone. Every model gets one seed before any gets the next, and each
run is added to docs/benchmarks/EXPERIMENT.json as it ends. Started again, the script goes on where
it stopped. `report_peers.py` turns the records into the docs' tables and figure.
"""

import argparse
import json
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from laplace_nn.experiments.launch import compose
from laplace_nn.experiments.runner import Results, train

RECORDS = Path(__file__).resolve().parents[1] / "docs/benchmarks"


class Search(NamedTuple):
    rates: tuple[float, ...]
    steps: int | None  # None is a whole run
    overrides: tuple[str, ...] = ()


WHOLE = Search((0.003, 0.01, 0.03), None)
SEARCHES = {
    "shakespeare": Search((0.001, 0.003), 250),
    "induction": Search((0.003, 0.006), 300),
    "event_mnist": Search((0.002, 0.006), 200),
    "physionet": Search((0.002, 0.006), 300, ("data.splits=[1]",)),
    "signals": Search((0.003, 0.01, 0.03), 300),
    "learned_retrieval": Search((0.003, 0.01), 200),
    "next_event": Search((0.01, 0.02), None),
    "spoken_digits": WHOLE,
    "adding": WHOLE,
}


def run(folder: Path, *overrides: str) -> Results:
    """The results in `folder`, after training or resuming there if it has none."""
    if (folder / "results.json").exists():
        return json.loads((folder / "results.json").read_text())
    return train(compose(*overrides, "resume=true", f"output_dir={folder}"))


def search(folder: Path, plan: Search, *shared: str) -> tuple[float, dict[str, Any]]:
    """The rate that is best on validation, or the higher in a tie, and the search's record."""
    short = ["test=false"]
    if plan.steps:
        short += ["training.epochs=1", f"training.steps_per_epoch={plan.steps}"]
    trials = {
        rate: run(
            folder / f"search-{rate:g}",
            *(*shared, *short, *plan.overrides, f"training.learning_rate={rate}"),
        )
        for rate in plan.rates
    }
    choose = min if trials[plan.rates[0]]["metric"] in ("cross_entropy", "mse") else max
    scores = {f"{rate:g}": round(trial["validation"], 5) for rate, trial in trials.items()}
    best = choose(sorted(trials, reverse=True), key=lambda rate: trials[rate]["validation"])
    return best, {"steps": plan.steps, "validation": scores}


def record(path: Path, model: str, shared: dict[str, Any], results: Results) -> None:
    """Add one seed. Seeds that were recorded under other settings are dropped."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        models = json.loads(path.read_text()) if path.exists() else {}
        before = models.get(model, {})
        seeds = before.pop("seeds", {})
        seeds = seeds if before == shared else {}
        seeds[str(results["seed"])] = {
            "cpu_seconds": round(results["cpu_seconds"], 1),
            "validation": round(results["validation"], 5),
            "test": {name: round(score, 5) for name, score in results["test"].items()},
            **({"reached": results["reached"]} if "reached" in results else {}),
        }
        models[model] = shared | {"seeds": seeds}
        path.write_text(json.dumps(models, indent=1) + "\n")
        path.with_suffix(".lock").unlink(missing_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=SEARCHES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--models", nargs="+", help="default: all")
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--records", type=Path, default=RECORDS)
    parser.add_argument("--whole", action="store_true", help="search three rates in whole runs")
    arguments = parser.parse_args()
    name = arguments.experiment
    common = f"experiment={name}", *arguments.overrides
    cfg = compose(*common)
    for seed in arguments.seeds or [None]:
        for model in arguments.models or cfg.models:
            folder, chosen = arguments.folder / name / model, (*common, f"model={model}")
            rate, searched = search(folder, WHOLE if arguments.whole else SEARCHES[name], *chosen)
            if seed is None:
                continue
            final = f"training.learning_rate={rate}", f"seed={seed}"
            results = run(folder / f"seed-{seed}", *chosen, *final)
            training = compose(*chosen).training
            shared = {
                "parameters": results["parameters"],
                "steps": training.epochs * training.steps_per_epoch,
                "learning_rate": rate,
                "search": searched,
            }
            record(arguments.records / f"{name}.json", model, shared, results)


if __name__ == "__main__":
    main()
