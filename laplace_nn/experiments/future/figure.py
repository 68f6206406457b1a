"""A forecast as a figure."""

import textwrap

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator, PercentFormatter

from laplace_nn.events.answers import Forecast
from laplace_nn.events.report import say_share, say_wait
from laplace_nn.experiments.style import COLOURS, INK, new_figure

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
    if dated and len(ticks := [tick for tick in _TICKS if low <= tick <= high]) > 1:
        when.set_xticks(ticks[:: 1 + len(ticks) // 9])
        when.xaxis.set_minor_locator(NullLocator())
    formatter = FuncFormatter(lambda time, _: say_wait(time, dated))
    when.xaxis.set_major_formatter(formatter)
    if high < 20 * low:
        when.xaxis.set_minor_formatter(formatter)
    figure.legend(loc="outside lower center", ncols=4)
    return figure
