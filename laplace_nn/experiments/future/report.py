"""A forecast as a table, a figure and JSON."""

import textwrap
from datetime import timedelta

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator, PercentFormatter

from laplace_nn.events.forecast import Forecast
from laplace_nn.events.log import EventLog
from laplace_nn.events.times import has_date
from laplace_nn.experiments.runner import Results, Run
from laplace_nn.experiments.style import COLOURS, INK, new_figure

_UNITS = {"d": 86400, "h": 3600, "min": 60, "s": 1}
_TICKS = (0.001, 0.01, 0.1, 1, 10, 60, 300, 900, 3600, 4 * 3600, 86400, 7 * 86400, 30 * 86400)


def report(run: Run, log: EventLog, forecast: Forecast) -> Results:
    dated = log.end is not None
    run.say(
        f"Read {log.rows} row{'s' * (log.rows != 1)}, "
        f"with the time from {' and '.join(map(repr, log.time_columns))} "
        f"and the event from {log.event_column!r}. Repeats dropped: {log.rows - len(log.names)}."
    )
    if log.guessed_encoding:
        run.say(
            f"The log is not UTF-8, and was read as {log.guessed_encoding}. "
            "If names look wrong, set log.encoding."
        )
    horizon = _duration(forecast.horizon, dated)
    if not forecast.expected:
        reason = f"nothing has followed it within {horizon}; try a longer log.horizon"
        if not forecast.trials:
            reason = "the log does not go on long enough after it; try log.cue or log.horizon"
        run.say(f"Nothing is expected after {forecast.cue!r}: {reason}.")
    else:
        run.say(f"Expected after {forecast.cue!r}, from {forecast.trials} earlier times:")
        _print_table(run, log, forecast, horizon)
    run.figure("forecast", _draw(forecast, dated, horizon))
    return {
        "events": len(log.names),
        "cue": forecast.cue,
        "trials": forecast.trials,
        "time_unit": "seconds" if dated else "as in the log",
        "horizon": forecast.horizon,
        "expected": [
            {
                "event": event.name,
                "probability_next": round(event.comes_next, 4),
                "probability": round(event.probability, 4),
                "lag": {
                    key: float(f"{getattr(event, key):.5g}") for key in ("early", "median", "late")
                },
            }
            for event in forecast.expected
        ],
    }


def _print_table(run: Run, log: EventLog, forecast: Forecast, horizon: str) -> None:
    header, rows = ["Event", "Next", f"In {horizon}", "After", "10% to 90%"], []
    latest = max(t for t, name in zip(log.times, log.names, strict=True) if name == forecast.cue)
    for event in forecast.expected:
        early, median, late = (
            _duration(lag, log.end is not None) for lag in (event.early, event.median, event.late)
        )
        chances = f"{event.comes_next:.0%}", f"{event.probability:.0%}"
        rows.append([event.name, *chances, median, f"{early} to {late}"])
    run.table(header, rows)
    if forecast.left_out:
        run.say(f"{forecast.left_out} rarer events are left out; log.top shows more.")
    first = forecast.expected[0]
    if latest == log.times[-1]:
        due = f"{latest + first.if_next:.10g}"
        if log.end is not None:
            time = log.end + timedelta(seconds=round(first.if_next))
            due = time.strftime("%Y-%m-%d %H:%M:%S%z" if has_date(time) else "%H:%M:%S")
        run.say(f"Most likely next: {first.name!r} ({first.comes_next:.0%}), at about {due}.")


def _duration(time: float, dated: bool) -> str:
    if not dated:
        return f"{float(f'{time:.3g}'):g}"
    unit = next((unit for unit, seconds in _UNITS.items() if time >= seconds), "s")
    return f"{float(f'{time / _UNITS[unit]:.2g}'):g} {unit}"


def _label(name: str) -> str:
    """A user's text, short, and never taken for a formula."""
    return textwrap.fill(name, 28, max_lines=2, placeholder="…").replace("$", r"\$")


def _draw(forecast: Forecast, dated: bool, horizon: str) -> Figure:
    events = forecast.expected
    cue = _label(forecast.cue).replace("\n", " ")
    if not events:
        return new_figure(f"Nothing is expected after “{cue}”", height=1)
    figure = new_figure(f"What is expected after “{cue}”", 10, 1.8 + 0.55 * len(events))
    what, when = figure.subplots(1, 2, sharey=True, width_ratios=(2, 3))
    rows = range(len(events))
    for shift, key, colour, label in (
        (-0.18, "comes_next", "red", "comes next"),
        (0.18, "probability", "blue", f"comes within {horizon}"),
    ):
        values = [getattr(event, key) for event in events]
        bars = what.barh([row + shift for row in rows], values, 0.34, color=COLOURS[colour])
        bars.set_label(label)
        what.bar_label(bars, fmt="{:.0%}", padding=3, fontsize=9)
    what.set_yticks(rows, [_label(event.name) for event in events])
    what.set(title="What", xlabel="probability", xlim=(0, 1.15), ylim=(len(events) - 0.4, -0.7))
    what.xaxis.set_major_formatter(PercentFormatter(1))
    for row, event in enumerate(events):
        base, height = row + 0.3, 0.8 * event.timeline / max(event.timeline.max(), 1e-30)
        when.fill_between(event.taus, base, base - height, color=COLOURS["blue"], alpha=0.35, lw=0)
        (span,) = when.plot([event.early, event.late], [base, base], color=INK)
        (dot,) = when.plot(event.median, base, "o", color=INK, markersize=4)
    span.set_label("10% to 90% of lags")
    dot.set_label("median lag")
    low, high = min(e.early for e in events) / 2, max(e.late for e in events) * 2
    when.set(title="When", xlabel="time after the cue", xscale="log", xlim=(low, high))
    if dated and len(ticks := [tick for tick in _TICKS if low <= tick <= high]) > 1:
        when.set_xticks(ticks)
        when.xaxis.set_minor_locator(NullLocator())
    formatter = FuncFormatter(lambda time, _: _duration(time, dated))
    when.xaxis.set_major_formatter(formatter)
    if high < 20 * low:
        when.xaxis.set_minor_formatter(formatter)
    figure.legend(loc="outside lower center", ncols=4)
    return figure
