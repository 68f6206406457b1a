"""A forecast as JSON and as text, the same for the command and the experiment."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from laplace_nn.events.answers import (
    CASE_ENDS,
    Accuracy,
    Candidate,
    Forecast,
    Outlook,
    Score,
    Spread,
)
from laplace_nn.events.forecast import Forecaster
from laplace_nn.events.log import EventLog, find_case, last_row, say_time

Text = list[str | list[list[str]]]  # lines, and tables with a header. Options are in backticks.
Report = tuple[dict[str, Any], Text]

_UNITS = {"d": 86400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3}
_EXAMPLES = 5  # of lines or names


def report(
    forecaster: Forecaster,
    *,
    after: str | None,
    case: str | None,
    horizon: float | None,
    rho: float | None,
    top: int,
    accuracy: bool,
    now: datetime | float | None = None,
    announce: Callable[[str], object] = lambda _: None,
) -> tuple[Forecast, dict[str, Any], Text, Outlook | None]:
    """With `case`, the cue is that case's last event, and its history is used as well. So it is
    with `now` in a log without cases.

    `announce` is told each stage as it begins.
    """
    log = forecaster.log
    row = last_row(log)
    if now is not None and (after is not None or (case is None and log.case_names)):
        raise ValueError("`now` is about one running case: give it with `case`, and not `after`")
    if case is not None:
        if after is not None:
            raise ValueError("give `after` or `case`, not both")
        row = int(np.searchsorted(log.cases, find_case(log, case), side="right")) - 1
    latest = log.event_names[log.events[row]]
    announce(f"Forecasting from {len(log):,} events")
    forecast = forecaster.after(
        latest if after is None else after, horizon=horizon, rho=rho, top=top
    )
    outlook, then = None, log.times[row] if forecast.cue == latest else None
    parts = [_reading(forecaster), _forecast(log, forecast, horizon is None)]
    if case is not None or now is not None:
        announce(
            "Learning from the histories of the other cases" if case else "Learning from the log"
        )
        outlook = forecaster.outlook(case, now=now)
        outlook = replace(outlook, next=outlook.next[:top])
        parts.append(_case(log, case, outlook, log.times[row], now is not None))
    elif forecast.expected and (first := forecast.expected[0]).wait:
        likeliest = Candidate(first.event, first.probability_next, first.wait.median)
        parts.append(({}, [_most_likely(log, likeliest, None if log.case_names else then)]))
    if after is None and case is None and log.case_names:
        common = (-np.bincount(log.events)).argsort(kind="stable")[:_EXAMPLES]
        names = ", ".join(repr(log.event_names[event]) for event in common)
        parts.append(({}, [f"That is the log's last event. `after` takes any, such as {names}."]))
    if accuracy:
        announce("Measuring the accuracy on held-out events")
        parts.append(_accuracy(log, forecaster.accuracy()))
    answer = {key: value for keys, _ in parts for key, value in keys.items()}
    return forecast, answer, [block for _, text in parts for block in text], outlook


def say_wait(time: float, dated: bool, digits: int = 2) -> str:
    """In the largest unit that fits."""
    if not dated:
        return f"{float(f'{time:.3g}'):g}"
    unit = next(
        (unit for unit, seconds in _UNITS.items() if time >= seconds), "ms" if time else "s"
    )
    size = time / _UNITS[unit]
    return f"{round(size) if size >= 100 else float(f'{size:.{digits}g}'):g} {unit}"


def say_share(share: float) -> str:
    """Only what is certain is 0% or 100%."""
    return "<1%" if 0 < share <= 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def _reading(forecaster: Forecaster) -> Report:
    log = forecaster.log
    read, cases, skipped = log.reading, len(log.case_names), log.reading.skipped_lines
    first, last = say_time(log, log.times.min()), say_time(log, log.times.max())
    text: Text = [
        f"Read {read.rows:,} row{'s' * (read.rows != 1)}, with the time from "
        f"{' and '.join(map(repr, read.time_columns))} and the event from {read.event_column!r}.",
        f"The times run from {first} to {last}. {read.time_note}".strip(),
    ]
    if not cases:
        text.append(
            "No column was taken for the case, so the log is one stream; see `case_column`."
        )
    else:
        state = f"{forecaster.running:,} still running, and not learned from"
        state = state if forecaster.running else "all taken as finished (see `ends_with`)"
        text.append(
            f"The case is from {read.case_column!r}: {cases:,} case{'s' * (cases != 1)}, {state}."
        )
    if read.other_phases:
        text.append(
            f"The lifecycle is from {read.lifecycle_column!r}: an activity counts when it "
            f"completes, which leaves out {read.other_phases:,} rows; see `lifecycle_column`."
        )
    if len(skipped):
        lines = ", ".join(map(str, skipped[:_EXAMPLES])) + ", ..." * (len(skipped) > _EXAMPLES)
        text.append(f"Bad rows skipped: {len(skipped):,} (line {lines}).")
    if read.guessed_encoding:
        text.append(
            f"The log is not UTF-8, and was read as {read.guessed_encoding}. "
            "If names look wrong, set `encoding`."
        )
    keys = "rows", "time_columns", "event_column", "case_column", "lifecycle_column", "other_phases"
    return {
        "read": {
            **{key: getattr(read, key) for key in keys},
            "skipped_rows": len(skipped),
            "cases": cases,
            "running_cases": forecaster.running,
            "first": first,
            "last": last,
        },
        "events": len(log),
        "time_unit": "as in the log" if log.end is None else "seconds",
    }, text


def _forecast(log: EventLog, forecast: Forecast, default_horizon: bool) -> Report:
    def say(time: float) -> str:
        return say_wait(time, log.end is not None)

    def numbers(spread: Spread | None) -> dict[str, float] | None:
        return spread and {key: _rounded(time) for key, time in spread._asdict().items()}

    keys = {key: getattr(forecast, key) for key in ("cue", "trials", "horizon", "rho")}
    keys["expected"] = [
        {
            "event": event.event,
            "probability_next": round(event.probability_next, 4),
            "wait": numbers(event.wait),
            "probability": round(event.probability, 4),
            "lag": numbers(event.lag),
        }
        for event in forecast.expected
    ]
    if not forecast.expected:
        reason = f"nothing has followed it within {say(forecast.horizon)}; try a longer `horizon`"
        if not forecast.trials and log.case_names:
            reason = "no finished case has it"
        elif not forecast.trials:
            reason = "the log does not go on long enough after it; try `after` or `horizon`"
        return keys, ["", f"Nothing is expected after {forecast.cue!r}: {reason}."]
    weights = "All weigh the same; see `rho`."
    if forecast.rho < 1:
        half = np.log(0.5) / np.log(forecast.rho)
        weights = f"Recent ones weigh more (a weight halves in {half:.3g} times); see `rho`."
    within = "Ever" if default_horizon and log.case_names else f"In {say(forecast.horizon)}"
    table = [["Event", "Next", "After", within, "First after", "10% to 90%"]]
    table += [
        [
            event.event,
            say_share(event.probability_next),
            say(event.wait.median) if event.wait and event.event != CASE_ENDS else "",
            say_share(event.probability),
            say(event.lag.median),
            f"{say(event.lag.early)} to {say(event.lag.late)}",
        ]
        for event in forecast.expected
    ]
    title = f"Expected after {forecast.cue!r}, from {forecast.trials:,} earlier times. {weights}"
    rest = [f"{forecast.left_out:,} rarer events are left out; `top` shows more."]
    return keys, ["", title, table, *(rest if forecast.left_out else [])]


def _case(log: EventLog, case: str | None, outlook: Outlook, last: float, running: bool) -> Report:
    def say(time: float) -> str:
        return say_wait(time - outlook.elapsed, log.end is not None)

    table, found = [["Event", "Next", "From now" if running else "After", "10% to 90%"]], []
    for each in outlook.next:
        early, median, late = each.wait
        when = (
            ["", ""] if each.event == CASE_ENDS else [say(median), f"{say(early)} to {say(late)}"]
        )
        table.append([each.event, say_share(each.probability), *when])
        times = {"wait": median, "early": early, "late": late}
        rounded = {key: _rounded(time) for key, time in times.items()}
        found.append({"event": each.event, "probability": round(each.probability, 4), **rounded})
    keys = {"case": {"name": case, "elapsed": _rounded(outlook.elapsed), "next": found}}
    silence = f"{say_wait(outlook.elapsed, log.end is not None)} without an event"
    if not found:
        return keys, [
            "",
            f"Nothing is expected: no wait in the log was as long as these {silence}.",
        ]
    where = "the log" if case is None else f"case {case!r}"
    title = f"Next in {where}, from its whole history{f' and {silence}' * running}:"
    first = outlook.next[0]
    likeliest = Candidate(first.event, first.probability, first.wait.median - outlook.elapsed)
    return keys, ["", title, table, _most_likely(log, likeliest, last + outlook.elapsed)]


def _most_likely(log: EventLog, first: Candidate, now: float | None) -> str:
    if first.event == CASE_ENDS:
        return f"Most likely next: the case ends ({say_share(first.probability)})."
    when = f"after {say_wait(first.wait, log.end is not None)}" if first.wait else "at once"
    due = "" if now is None or not first.wait else f", at about {say_time(log, now + first.wait)}"
    return f"Most likely next: {first.event!r} ({say_share(first.probability)}), {when}{due}."


def _accuracy(log: EventLog, accuracy: Accuracy | None) -> Report:
    if accuracy is None:
        return {"accuracy": None}, ["", "The log is too short to measure the forecast's accuracy."]
    scores = {"first_order": accuracy.first_order, "history": accuracy.history}
    ranges = {"first_order": accuracy.first_order_range, "history": accuracy.history_range}
    table = [["From", "Next event right", "Error of the wait", "Within 10% to 90%"]]
    table[0].append("Right, with the cases' ends")
    keys: dict[str, Any] = {}
    for (name, (right, error, with_ends)), title in zip(
        scores.items(), ("First-order counts", "The whole history"), strict=True
    ):
        wait = say_wait(error, log.end is not None, digits=3)
        coverage, pinball = ranges[name]  # type: ignore[misc]
        table.append([title, f"{right:.1%}", wait, f"{coverage:.1%}", f"{with_ends:.1%}"])
        keys[name] = Score(round(right, 4), _rounded(error), round(with_ends, 4))._asdict()
        keys[name]["coverage"] = round(coverage, 4)
        keys[name]["pinball"] = Spread(*map(_rounded, pinball))._asdict()
    table = table if log.case_names else [row[:-1] for row in table]
    part = "cases" if log.case_names else "log"
    title = f"Accuracy on the last third of the {part}, held out ({accuracy.predictions:,} events):"
    hint = ["The counts are what `after` gives; `case` uses one case's whole history."]
    text: Text = ["", title, table, *(hint if log.case_names else [])]
    return {"accuracy": {"predictions": accuracy.predictions, **keys}}, text


def _rounded(time: float) -> float:
    return float(f"{time:.5g}")
