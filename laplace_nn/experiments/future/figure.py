"""A forecast as a figure."""

import textwrap
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator, PercentFormatter
from scipy.stats import norm

from laplace_nn.events.answers import CASE_ENDS, Forecast, Outlook
from laplace_nn.events.report import say_share, say_wait
from laplace_nn.experiments.style import COLOURS, INK, STYLE, new_figure

_BLUR = 0.3  # octaves, over which each percentile of a wait is spread
_TICKS = (0.001, 0.01, 0.1, 1, 10, 60, 600, 3600, 6 * 3600, 86400, 7 * 86400, 60 * 86400)


def _label(name: str) -> str:
    """A user's text, short, and never taken for a formula."""
    return textwrap.fill(name, 28, max_lines=2, placeholder="…").replace("$", r"\$")


def draw(forecast: Forecast, dated: bool) -> Figure:
    events = forecast.expected
    cue = _label(forecast.cue).replace("\n", " ")
    if not events:
        return new_figure(f"Nothing is expected after “{cue}”", height=1)
    figure = new_figure(f"What is expected after “{cue}”", 10, 1.8 + 0.55 * len(events))
    what, when = figure.subplots(1, 2, sharey=True, width_ratios=(2, 3))
    rows = range(len(events))
    for shift, key, colour, label in (
        (-0.18, "probability_next", "red", "comes next"),
        (0.18, "probability", "blue", f"comes within {say_wait(forecast.horizon, dated)}"),
    ):
        values = [getattr(event, key) for event in events]
        bars = what.barh([row + shift for row in rows], values, 0.34, color=COLOURS[colour])
        bars.set_label(label)
        what.bar_label(bars, fmt=say_share, padding=3, fontsize=9)
    what.set_yticks(rows, [_label(event.event) for event in events])
    what.set(title="What", xlabel="probability", xlim=(0, 1.15), ylim=(len(events) - 0.4, -0.7))
    what.xaxis.set_major_formatter(PercentFormatter(1))
    lags = [lag for event in events for lag in event.lag if lag] or [1.0]
    low, high = min(lags) / 2, max(lags) * 2
    for row, event in enumerate(events):
        base, height = row + 0.3, 0.8 * event.timeline / max(event.timeline.max(), 1e-30)
        when.fill_between(
            forecast.taus, base, base - height, color=COLOURS["blue"], alpha=0.35, lw=0
        )
        early, median, late = (max(lag, low) for lag in event.lag)
        (span,) = when.plot([early, late], [base, base], color=INK)
        (dot,) = when.plot(median, base, "o", color=INK, markersize=4, clip_on=False)
    span.set_label("10% to 90% of lags")
    at_once = any(not event.lag.early for event in events)
    dot.set_label("median lag" + " (at the edge: at once)" * at_once)
    when.set(title="When", xlabel="time after the cue", xscale="log", xlim=(low, high))
    _say_times(when, low, high, dated)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def draw_outlook(outlook: Outlook, dated: bool) -> Figure:
    """One case's future: how likely each event is to have come next, by each time from now."""
    figure = new_figure("What comes next, and when", 10, 4.5)
    possible = [each for each in outlook.next if each.event != CASE_ENDS]
    events = possible[: len(COLOURS)]
    ends = [
        f"The case has ended: {say_share(e.probability)}."
        for e in outlook.next
        if e.event == CASE_ENDS
    ]
    if not events:
        return new_figure(" ".join(["No event is expected.", *ends]), height=1)
    when, ever = figure.subplots(1, 2, sharex=True)
    waits = [each.percentiles - outlook.elapsed for each in events]
    later = np.concatenate(
        [own[4:][own[4:] > 0] for own in waits] + [[] if any(map(np.any, waits)) else [1.0]]
    )
    low, high = later.min() / 2, later.max() * 2
    taus = np.geomspace(low, high, 300)
    for each, own in zip(events, waits, strict=True):
        octaves = np.log2(taus[:, None] / own.clip(low))
        density = each.probability * norm.pdf(octaves, scale=_BLUR).mean(1)
        label = f"{_label(each.event)}: {say_share(each.probability)}"
        # A legend leaves out a label that begins with "_".
        (line,) = when.plot(taus, density, label="\u200b" * label.startswith("_") + label)
        when.fill_between(taus, density, color=line.get_color(), alpha=0.2, lw=0)
        ever.plot(taus, each.probability * (own <= taus[:, None]).mean(1))
    since = "time from now" if outlook.elapsed else "time after the last event"
    if any(own[4] <= 0 for own in waits):
        since += " (at the left edge: at once)"
    if rest := possible[len(events) :]:
        ends.append(f"{len(rest)} more, not drawn: {say_share(sum(e.probability for e in rest))}.")
    when.set(title="Its timeline", ylabel="probability for each doubling of time", ylim=(0, None))
    ever.set(title="It has come by then", ylim=(0, None))
    for axes in (when, ever):
        axes.set(xlabel=since, xscale="log", xlim=(low, high))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.3g}%"))
        _say_times(axes, low, high, dated)
    figure.legend(loc="outside right center", title="\n".join(ends) or None)
    return figure


def save_plot(path: Path, forecast: Forecast, outlook: Outlook | None, dated: bool) -> None:
    """Draw the `outlook` if there is one, and else what has followed the cue."""
    with matplotlib.rc_context(STYLE):
        (draw(forecast, dated) if outlook is None else draw_outlook(outlook, dated)).savefig(path)


def _say_times(axes: Axes, low: float, high: float, dated: bool) -> None:
    if dated and len(ticks := [tick for tick in _TICKS if low <= tick <= high]) > 1:
        axes.set_xticks(ticks[:: 1 + len(ticks) // 9])
        axes.xaxis.set_minor_locator(NullLocator())
    formatter = FuncFormatter(lambda time, _: say_wait(time, dated))
    axes.xaxis.set_major_formatter(formatter)
    if high < 20 * low:
        axes.xaxis.set_minor_formatter(formatter)
