"""Accuracy against the sampling rate, the share of samples lost, and the pace."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from laplace_nn.experiments.style import new_figure

# The title, the label of the axis, and the value as trained.
_PANELS = {
    "rate": ("Another rate, told by dt", "sampling rate, times that of training", 1.0),
    "dropped": ("Samples lost, told by dt", "share dropped at random", 0.0),
    "pace": ("Another pace, not told", "pace, times that of training", 1.0),
}


def draw(
    runs: Mapping[str, Sequence[Mapping[str, float]]],
    styles: Mapping[str, dict[str, Any]] | None = None,
) -> Figure:
    """From the `test` results of each model's runs, as their means."""
    figure = new_figure("Trained once, at one rate and one pace", 12.5, 4.2)
    for axes, (kind, (title, label, usual)) in zip(
        figure.subplots(1, 3, sharey=True), _PANELS.items(), strict=True
    ):
        for model, tests in runs.items():
            own = (name for name in tests[0] if name.startswith(kind))
            names = {usual: "accuracy"} | {float(n.split("_")[1].rstrip("x")): n for n in own}
            values = sorted(names)
            scores = [fmean(test[names[value]] for test in tests) for value in values]
            axes.plot(values, scores, label=model, **(styles or {}).get(model, {"marker": "o"}))
        axes.set(title=title, xlabel=label, xscale="log" if usual else "linear", ylim=(0, 1.03))
        axes.set_xticks(values, [f"{value:g}x" if usual else f"{value:.0%}" for value in values])
        axes.minorticks_off()
    figure.axes[0].set_ylabel("test accuracy")
    figure.axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure
