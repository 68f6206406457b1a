"""The figure: each method's accuracy by the cue's length, its pace, and changes of pace."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from laplace_nn.experiments.episode_retrieval.revisit.report import SOURCES
from laplace_nn.experiments.episode_retrieval.revisit.scoring import METHODS
from laplace_nn.experiments.runner import Results
from laplace_nn.experiments.style import COLOURS, INK, MUTED, new_figure

_LINES: dict[str, dict[str, Any]] = {
    "recall": {"color": COLOURS["red"], "linewidth": 3, "marker": "o", "zorder": 3},
    "closest": {"color": COLOURS["red"], "linewidth": 1, "marker": "o", "fillstyle": "none"},
    "last_frame": {"color": COLOURS["yellow"], "linestyle": ":", "linewidth": 2},
    "nearest": {"color": INK, "linestyle": "--", "linewidth": 1.2},
    "seqslam": {"color": COLOURS["blue"], "linewidth": 1.5, "marker": "s", "markersize": 5},
}
_APART = 0.14  # the markers of one kind of cue


def draw(results: Results) -> Figure:
    figure = new_figure("Where was this? The share of places found from a second recording", 12, 5)
    length, pace, change = figure.subplots(1, 3, sharey=True)
    curves, frames = results["curves"], results["cue_frames"]
    _curve(length, curves["length"], "length")
    _curve(pace, curves["pace"], "pace")
    _kinds(change, curves["change"])
    length.set(title="A longer cue", xlabel="frames in the cue, at the stored pace")
    pace.set(title="Another pace", xlabel=f"pace of {frames} frames (1 is as stored)")
    change.set(title="A pace that changes", xlabel=f"within a cue of {frames} frames")
    lowest = min(min(curve[method]) for curve in curves.values() for method in METHODS)
    length.set_ylim(max(-0.02, lowest - 0.1), 1.02)
    length.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(*length.get_legend_handles_labels(), loc="outside right center", handlelength=3)
    figure.supxlabel(_caption(results), color=MUTED, size=9, wrap=True, parse_math=False)
    return figure


def _curve(axes: Axes, curve: Results, setting: str) -> None:
    for method, label in METHODS.items():
        axes.plot(curve[setting], curve[method], label=label, **_LINES[method])
    axes.set_xscale("log")
    axes.set_xticks(curve[setting], [f"{value:g}" for value in curve[setting]])
    axes.minorticks_off()


def _kinds(axes: Axes, curve: Results) -> None:
    """Kinds of cue have no order, so only what does not depend on them is a line."""
    places = range(len(curve["change"]))
    marked = [method for method in METHODS if "marker" in _LINES[method]]
    for method in METHODS:
        if method in marked:
            shift = _APART * (marked.index(method) - (len(marked) - 1) / 2)
            style: dict[str, Any] = _LINES[method] | {"linestyle": "none"}
            axes.plot([place + shift for place in places], curve[method], **style)
        else:
            axes.plot(places, curve[method], **_LINES[method])
    axes.set_xticks(places, curve["change"], size=8)


def _caption(results: Results) -> str:
    first, last = results["ends"]
    searches = " or ".join(f"{slow:g} to {fast:g}" for slow, fast in results["seqslam_searches"])
    rates = results["answered"]["clip"]
    answered = ", ".join(
        f"{rates[source]['share']:.0%} from {label}"
        for source, label in SOURCES.items()
        if rates[source]["questions"]
    )
    return (
        f"Each pair of {', '.join(results['recordings'])}; cues end on frames {first} to {last}. "
        f"Right is within {results['tolerance']} frames, and “no match” is wrong.\n"
        f"SeqSLAM gets its best setting at each point, of paces {searches}, "
        "with or without local contrast.\n"
        f"Clips that recall answers: {answered}. The nearest frame and SeqSLAM answer them all."
    )
