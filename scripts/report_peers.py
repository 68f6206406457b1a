"""Redraw the tables and the figure of docs/layers/benchmarks.md from the recorded runs.

python scripts/report_peers.py
"""

import json
import re
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from laplace_nn.experiments.launch import compose
from laplace_nn.experiments.style import COLOURS, INK, MUTED, STYLE, new_figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGE = DOCS / "layers/benchmarks.md"

Record = dict[str, Any]  # of one model: see `record` in compare_peers.py


class Model(NamedTuple):
    name: str
    colour: str = MUTED
    marker: str = "x"
    drawn: bool = True  # in the figure, which is about the clock of training


MODELS = {
    "mixer": Model("LaplaceMixer", COLOURS["red"], "o"),
    "mamba2": Model("Mamba-2", COLOURS["blue"], "s"),
    "lstm": Model("LSTM", COLOURS["green"], "^"),
    "attention": Model("Attention", COLOURS["yellow"], "D"),
    "mixer_retimed": Model("LaplaceMixer, retimed", drawn=False),
    "lstm_retimed": Model("LSTM, retimed", drawn=False),
    "scale_invariant": Model("ScaleInvariantBlock", drawn=False),
    "mlp": Model("MLP", INK, "+"),
    "logistic": Model("Logistic regression"),
}
# The test scores that each table shows, and their headings.
COLUMNS = {
    "shakespeare": {"loss": "Loss"},
    "induction": {str(n): f"{n:,}" for n in (256, 1024, 4096, 16384, 65536, 2**20)},
    "event_mnist": {
        "accuracy": "Accuracy",
        "half_dropped": "Half dropped",
        "clock_0.25x": "Clock 0.25x",
        "clock_4x": "Clock 4x",
    },
    "physionet": {
        "auroc": "AUROC",
        "auprc": "AUPRC",
        "one_member_auroc": "AUROC, one member",
        "half_dropped_auroc": "AUROC, half dropped",
    },
    "learned_retrieval": {stretch: stretch for stretch in ("1x", "2x", "4x")},
}
# The score in each panel of the figure, and its label.
PANELS = {
    "shakespeare": ("Tiny Shakespeare", "loss", "loss (better is up)"),
    "induction": ("Induction, trained at 256 steps", "4096", "accuracy at 4,096 steps, %"),
    "event_mnist": ("Event MNIST", "accuracy", "accuracy, %"),
    "physionet": ("PhysioNet 2012", "auroc", "AUROC, %"),
}


def read(name: str) -> dict[str, Any]:
    path = DOCS / f"benchmarks/{name}.json"
    return json.loads(path.read_text()) if path.exists() else {}


def scores(record: Record, key: str) -> list[float]:
    """One for each seed that has it. All but a loss are percentages."""
    tests = [seed["test"] for seed in record["seeds"].values()]
    return [test[key] * (1 if key == "loss" else 100) for test in tests if key in test]


def cpu_seconds(record: Record) -> float:
    """Of the fastest seed. All do the same work, so the others only met a busier machine."""
    return min(seed["cpu_seconds"] for seed in record["seeds"].values())


def cell(record: Record, key: str) -> str:
    values, digits = scores(record, key), {"loss": 3, "accuracy": 2, "auroc": 2}.get(key, 1)
    if not values:
        return "not run"
    middle, low, high = (f"{pick(values):.{digits}f}" for pick in (mean, min, max))
    return middle if low == high else f"{middle} ({low}\N{EN DASH}{high})"


def table(experiment: str) -> str:
    records, columns = read(experiment), COLUMNS[experiment]
    header = ["Model", "Parameters", "Rate", "Steps", "Seeds", "CPU s", *columns.values()]
    rows = [
        [
            model.name,
            f"{record['parameters']:,}",
            f"{record['learning_rate']:g}",
            f"{record['steps']:,}",
            str(len(record["seeds"])),
            f"{cpu_seconds(record):.0f}",
            *(cell(record, key) for key in columns),
        ]
        for key, model in MODELS.items()
        if (record := records.get(key))
    ]
    if published := read("published").get(experiment):
        blank = [""] * (len(header) - 1)
        header.append(published["heading"])
        rows = [[*row, ""] for row in rows]
        rows += [[f"*{name}*", *blank, score] for name, score in published["scores"].items()]
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines) if rows else ""
    models = compose(f"experiment={experiment}").models
    absent = [model.name for key, model in MODELS.items() if key in models and key not in records]
    return text + (f"\nNot run: {', '.join(absent)}.\n" if absent else "")


def page() -> str:
    """The page, with a new table between each pair of marks."""
    return re.sub(
        r"<!-- (\w+) -->\n.*?<!-- end -->",
        lambda mark: f"<!-- {mark[1]} -->\n\n{table(mark[1])}\n<!-- end -->",
        PAGE.read_text("utf-8"),
        flags=re.DOTALL,
    )


def figure() -> Figure:
    shown = {name: records for name in PANELS if (records := read(name))}
    rows, columns = (len(shown) + 1) // 2, min(2, len(shown))
    result = new_figure("Test score against the CPU time of training", 9, 0.8 + 2.9 * rows)
    legend = {}
    for place, (experiment, records) in enumerate(shown.items(), 1):
        axes, (title, key, label) = result.add_subplot(rows, columns, place), PANELS[experiment]
        for name, model in MODELS.items():
            if model.drawn and name in records and (values := scores(records[name], key)):
                middle = mean(values)
                legend[model.name] = axes.errorbar(
                    cpu_seconds(records[name]),
                    middle,
                    [[middle - min(values)], [max(values) - middle]],
                    fmt=model.marker,
                    color=model.colour,
                    markersize=7,
                    capsize=3,
                )[0]
        axes.set(title=title, xlabel="CPU seconds", ylabel=label)
        axes.margins(0.1)
        axes.set_xlim(left=0)
        axes.yaxis.set_major_locator(MaxNLocator(5))
        axes.yaxis.set_inverted(key == "loss")
    result.legend(legend.values(), legend, loc="outside lower center", ncols=4)
    return result


def main() -> None:
    PAGE.write_text(page(), "utf-8")
    with matplotlib.rc_context(STYLE):
        figure().savefig(DOCS / "images/benchmarks.png")


if __name__ == "__main__":
    main()
