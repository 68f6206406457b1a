"""Redraw the tables and the figure of docs/results/benchmarks.md from the recorded runs.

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
from laplace_nn.experiments.signals.figure import draw
from laplace_nn.experiments.style import COLOURS, INK, MUTED, STYLE, new_figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGE = DOCS / "results/benchmarks.md"

Record = dict[str, Any]  # of one model: see `record` in compare_peers.py


class Model(NamedTuple):
    name: str
    colour: str = MUTED
    marker: str = "x"
    drawn: bool = True  # in the figure, which is about the clock of training
    line: str = "-"


MODELS = {
    "signal": Model("SignalMixer", COLOURS["red"], "o"),
    "no_timeline": Model("The same, no timeline", COLOURS["red"], "", line=":"),
    "mixer_transform": Model("LaplaceMixer and F(s)"),
    "gru_transform": Model("GRU and F(s)"),
    "mixer": Model("LaplaceMixer", COLOURS["red"], "o"),
    "mixer_random": Model("LaplaceMixer, random start", drawn=False),
    "mixer_redrawn": Model("LaplaceMixer, after apply(init)", drawn=False),
    "mixer_lognormal": Model("LaplaceMixer, log-normal head"),
    "mamba2_wired": Model("Mamba-2, wired start", COLOURS["blue"], "P"),
    "mamba2": Model("Mamba-2", COLOURS["blue"], "s"),
    "lstm": Model("LSTM", COLOURS["green"], "^"),
    "gru": Model("GRU", COLOURS["green"], "^"),
    "gru_resampled": Model("GRU, resampled", COLOURS["green"], "v", line="--"),
    "gru_augmented": Model("GRU, augmented", COLOURS["green"], "", line=":"),
    "s5": Model("S5", COLOURS["yellow"], "D"),
    "cfc": Model("CfC", INK, "+"),
    "cde": Model("Neural CDE", MUTED, "x"),
    "tcn": Model("TCN"),
    "attention": Model("Attention", COLOURS["yellow"], "D"),
    "transform": Model("F(s) alone"),
    "no_history": Model("No history"),
    "mixer_retimed": Model("LaplaceMixer, retimed", drawn=False),
    "lstm_retimed": Model("LSTM, retimed", drawn=False),
    "scale_invariant": Model("ScaleInvariantBlock", COLOURS["purple"], "p", drawn=False),
    "mlp": Model("MLP", INK, "+"),
    "logistic": Model("Logistic regression"),
}
# The test scores that each table shows, and their headings.
COLUMNS = {
    "signals": {
        "accuracy": "As trained",
        "rate_0.25x": "25 Hz",
        "dropped_0.7": "70% dropped",
        **{f"pace_{pace:g}x": f"Pace {pace:g}x" for pace in (0.25, 4)},
    },
    "spoken_digits": {
        "frames/1x": "As trained",
        **{f"sound/{pace}x": f"Pace {pace}x" for pace in (0.25, 4)},
        "rate/0.25x": "Rate 0.25x",
    },
    "next_event": {"log_likelihood": "Log-likelihood"},
    "shakespeare": {"loss": "Loss"},
    "induction": {"256": "256 steps", **{str(n): f"{n:,}" for n in (4096, 16384, 2**20)}},
    "event_mnist": {"accuracy": "Accuracy", "clock_4x": "Clock 4x"},
    "physionet": {"auroc": "AUROC", "one_member_auroc": "One member"},
    "learned_retrieval": {stretch: stretch for stretch in ("1x", "2x", "4x")},
}
# Other settings of an experiment, with some of its models. Their records were made apart, by
# `compare_peers.py --records`.
VARIANTS = {"signals_backwards": "signals"}
WIDE = ("signals", "spoken_digits", "induction")  # tables with no room for the ranges
NATS = ("loss", "log_likelihood")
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
    """One for each seed that has it. All but `NATS` are percentages."""
    tests = [seed["test"] for seed in record["seeds"].values()]
    return [test[key] * (1 if key in NATS else 100) for test in tests if key in test]


def cpu_seconds(record: Record) -> float:
    """Of the fastest seed. All do the same work, so the others only met a busier machine."""
    return min(seed["cpu_seconds"] for seed in record["seeds"].values())


def cell(record: Record, key: str, brief: bool = False) -> str:
    values, digits = scores(record, key), 3 if key in NATS else 1 + (key in ("accuracy", "auroc"))
    if not values or brief:
        return f"{mean(values):.1f}" if values else "not run"
    middle, low, high = (f"{pick(values):.{digits}f}" for pick in (mean, min, max))
    return middle if low == high else f"{middle} ({low}\N{EN DASH}{high})"


def table(name: str) -> str:
    experiment = VARIANTS.get(name, name)
    records, columns = read(name), COLUMNS[experiment]
    header = ["Model", "Parameters", "CPU s", *columns.values()]
    rows = [
        [
            model.name + " (one seed)" * (len(record["seeds"]) == 1),
            f"{record['parameters']:,}",
            f"{cpu_seconds(record):.0f}",
            *(cell(record, key, experiment in WIDE) for key in columns),
        ]
        for key, model in MODELS.items()
        if (record := records.get(key))
    ]
    first, *others = (f"| {' | '.join(line)} |\n" for line in (header, *rows))
    models = () if name in VARIANTS else compose(f"experiment={name}").models
    absent = [model.name for key, model in MODELS.items() if key in models and key not in records]
    text = first + "|---" * len(header) + "|\n" + "".join(others)
    if published := read("published").get(experiment):
        listed = ", ".join(f"{model} {score}" for model, score in published["scores"].items())
        text += f"\n{published['heading']}: {listed}.\n"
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


def signals_figure() -> Figure:
    records, runs, styles = read("signals"), {}, {}
    for key, model in MODELS.items():
        if key in records:
            runs[model.name] = [seed["test"] for seed in records[key]["seeds"].values()]
            style = {"color": model.colour, "marker": model.marker, "linestyle": model.line}
            styles[model.name] = style | {"linewidth": 1.1, "markersize": 4}
    styles["SignalMixer"] |= {"linewidth": 3, "markersize": 6, "zorder": 3}
    styles["LaplaceMixer"] |= {"color": "#e9a3b8"}
    return draw(runs, styles)


def main() -> None:
    PAGE.write_text(page(), "utf-8")
    with matplotlib.rc_context(STYLE):
        figure().savefig(DOCS / "images/benchmarks.png")
        signals_figure().savefig(DOCS / "images/signals.png")


if __name__ == "__main__":
    main()
