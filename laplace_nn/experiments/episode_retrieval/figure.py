"""The figure: each method's accuracy as the task gets harder."""

import textwrap
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from omegaconf import DictConfig

from laplace_nn.experiments.episode_retrieval.model import METHODS
from laplace_nn.experiments.episode_retrieval.trials import COPIES, WEEK
from laplace_nn.experiments.runner import Results
from laplace_nn.experiments.style import COLOURS, INK, MUTED, new_figure

_LINES: dict[str, dict[str, Any]] = {
    "replay": {"color": COLOURS["red"], "linewidth": 3.5, "marker": "o", "markersize": 7},
    "recall": {"color": COLOURS["blue"], "marker": "."},
    "associative": {"color": COLOURS["yellow"], "marker": "."},
    "nearest": {"color": INK, "linestyle": "--", "linewidth": 1.2},
    "nearest_by_age": {"color": COLOURS["green"], "linestyle": ":", "linewidth": 2},
}
_SETTINGS = {
    "days": "days in the memory",
    "noise": "noise in the cue (a frame has length 1)",
    "age_error": "error in the age that is asked for",
}


def draw(results: Results, cfg: DictConfig) -> Figure:
    figure = new_figure("What came next, that time? The share of right next frames", 11, 6.6)
    *panels, key = figure.subplots(2, 3, sharey=True).flat
    titles = {
        "days": "A longer memory",
        "noise": "A noisier cue",
        "age_error": "A vaguer pointer",
        "ambiguous": f"A last frame seen {COPIES} times that day",
        "recurring": f"The same cue on {min(WEEK, results['days'])} days in a row",
    }
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        curve = results["curves"][name]
        setting = next(iter(curve))
        for method, label in METHODS.items():
            lone = {"marker": "o"} if len(curve[setting]) == 1 else {}
            axes.plot(curve[setting], curve[method], label=label, **_LINES[method] | lone)
        axes.set(title=title, xlabel=_SETTINGS[setting], ylim=(-0.04, 1.05))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        if setting == "age_error":
            axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        if setting == "days":
            axes.set_xticks(curve[setting])
    key.axis("off")
    key.legend(*panels[0].get_legend_handles_labels(), loc="upper left", handlelength=3)
    footage, asked = Path(str(results["data"])).name, max(results["questions"].values())
    caption = (
        f"Footage: {footage}, {results['frames']:,} keyframes. Unless it is varied: "
        f"{results['days']} days, noise {cfg.noise:g}, age {cfg.age_error:.0%} off. "
        f"Cues of {cfg.cue_frames} frames; up to {asked} questions a point."
    )
    key.text(0.03, 0, textwrap.fill(caption, 46), color=MUTED, size=9, parse_math=False)
    return figure
