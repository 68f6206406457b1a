"""`laplace-nn forecast`."""

import os
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from laplace_nn.cli.options import AsJson, columns, show, tell
from laplace_nn.core.durations import parse_duration

if TYPE_CHECKING:
    from laplace_nn.events import EventLog

_LONG_LOG = 10_000  # events, from which the stages after reading take seconds


def _reading(text: str, *names: str, metavar: str | None = None) -> Any:
    panel = "Reading the file (an error says when one of these is needed)"
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def forecast(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="LOG.csv",
            help="A time and an event in each row. Or what --save wrote.",
            readable=False,
        ),
    ],
    after: Annotated[
        str | None,
        typer.Option(metavar="EVENT", help="The event to look ahead from. By default the last."),
    ] = None,
    case: Annotated[
        str | None, typer.Option(metavar="ID", help="Look ahead in this case, from its history.")
    ] = None,
    now: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="Nothing has happened in the case up to this time: a date, a number, or now.",
        ),
    ] = None,
    ends_with: Annotated[
        list[str] | None,
        typer.Option(metavar="EVENT", help="Learn only from cases that end so. May be repeated."),
    ] = None,
    horizon: Annotated[
        str | None, typer.Option(metavar="TIME", help="How far to look, such as 90min or 2d.")
    ] = None,
    rho: Annotated[
        float | None, typer.Option(help="A trial's weight relative to the next, such as 0.99.")
    ] = None,
    top: Annotated[int, typer.Option(help="The most events to show.")] = 12,
    accuracy: Annotated[bool, typer.Option(help="Score the forecast on held-out cases.")] = True,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the future, as .png, .svg or .pdf.")
    ] = None,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the log with its trained model.")
    ] = None,
    as_json: AsJson = False,
    time_column: Annotated[
        str | None, _reading("A title or a number from 1. Two as Date,Time.", metavar="COLUMN")
    ] = None,
    event_column: Annotated[str | None, _reading("The events' names.", metavar="COLUMN")] = None,
    case_column: Annotated[str | None, _reading("Or none: one stream.", metavar="COLUMN")] = None,
    lifecycle_column: Annotated[
        str | None, _reading("Or none: every row is an event.", metavar="COLUMN")
    ] = None,
    time_format: Annotated[
        str | None, _reading("Such as '%y/%m/%d %H:%M:%S', or number.", metavar="PATTERN")
    ] = None,
    dayfirst: Annotated[bool | None, _reading("Whether 01/02/2025 is in February.")] = None,
    decimal: Annotated[str | None, _reading("point or comma.", metavar="MARK")] = None,
    serial_dates: Annotated[bool | None, _reading("The times are a spreadsheet's dates.")] = None,
    encoding: Annotated[str | None, _reading("Such as cp850.", metavar="NAME")] = None,
    skip_bad_rows: Annotated[
        bool, _reading("Leave out rows that cannot be read, and count them.", "--skip-bad-rows")
    ] = False,
) -> None:
    """Say what comes next in an event log, how likely it is, and when."""
    given = dict(locals())
    picture = _picture(plot)
    from laplace_nn.events import Forecaster, read_log, saved
    from laplace_nn.events.options import READING, respell, respelled_errors
    from laplace_nn.events.report import report

    if save is not None:
        with saved.claimed(save) as target:  # to fail before the work
            if picture is not None and picture.resolve() == target:
                raise ValueError("--plot and --save must be two files")
    with respelled_errors(_flag):
        if saved.is_saved(file.expanduser()):
            if used := [
                key for key in (*READING, "ends_with") if given[key] not in (None, False, [])
            ]:
                raise ValueError(f"`{used[0]}` was settled when this forecaster was saved")
            forecaster = Forecaster.load(file)
        else:
            read = read_log(file, **{key: given[key] for key in READING}, progress=True)
            forecaster = Forecaster(read, ends_with=ends_with)
        log = forecaster.log
        counted, answer, text, outlook = report(
            forecaster,
            now=None if now is None else _now(now, log, dayfirst, decimal),
            after=after,
            case=case,
            horizon=None if horizon is None else _horizon(horizon, dated=log.end is not None),
            rho=rho,
            top=top,
            accuracy=accuracy,
            announce=tell if len(log) >= _LONG_LOG else lambda _: None,
        )
        if save is not None:
            forecaster.save(save)
    if picture is not None:
        from laplace_nn.experiments.future.figure import save_plot

        save_plot(picture, counted, outlook, log.end is not None)
    blocks = ([respell(b, _flag)] if isinstance(b, str) else columns(b) for b in text)
    show(answer, (line for block in blocks for line in block), as_json)


def _picture(given: Path | None) -> Path | None:
    """Fail before the work."""
    if given is None:
        return None
    path = Path(os.path.expanduser(given))  # noqa: PTH111 ("~x" must not raise)
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or path.is_dir():
        raise ValueError(
            f"--plot must be a file that ends in .png, .svg or .pdf, not {str(path)!r}"
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {str(path)!r}: its folder does not exist")
    real = path.resolve()
    is_new = not real.exists()
    try:
        os.close(os.open(real, os.O_WRONLY | os.O_CREAT, 0o666))
    except OSError as error:
        raise OSError(f"cannot write {str(path)!r}: {error.strerror}") from error
    if is_new:
        real.unlink()
    return path


def _now(
    text: str, log: "EventLog", dayfirst: bool | None, decimal: str | None
) -> datetime | float:
    """A time without a zone is in the log's. Of a date, only as much counts as the log has."""
    from laplace_nn.events.dates import CLOCK, NO_YEAR
    from laplace_nn.events.text import tidy
    from laplace_nn.events.times import read_number

    end, style = log.end, log.reading.time_style
    try:
        if end is None:
            return read_number(tidy(text), decimal)
        time = _date(tidy(text), end, style, dayfirst)
    except ValueError:
        example = datetime(2025, 3, 31, 14, 5).strftime(style)
        form = "a number, as in 1234.5" if end is None else f"now, or as in {example!r}"
        raise ValueError(f"for this log, --now is {form}; got {text!r}") from None
    if end.tzinfo is None and time.tzinfo is not None:
        raise ValueError("this log's times have no zone, so --now can have none")
    time = time if time.tzinfo else time.replace(tzinfo=end.tzinfo)
    if style == CLOCK:
        return datetime.combine(end.date(), time.timetz())
    if style == NO_YEAR:  # its years are stand-ins, so take the first in which the date fits
        earliest = end + timedelta(days=-30, seconds=float(log.times.min()))
        for year in range(end.year - 1, end.year + 2):
            moved = time.replace(year=year, day=1) + timedelta(days=time.day - 1)  # Feb 29 too
            if moved >= earliest:
                return moved
    return time


def _date(text: str, end: datetime, style: str, dayfirst: bool | None) -> datetime:
    """As logs write it and as the command prints it, unless the order of its parts is open."""
    import numpy as np

    from laplace_nn.events import spelling, times
    from laplace_nn.events.dates import CLOCK, FULL, order_of

    if text.lower() == "now":
        return datetime.now(end.tzinfo)
    if end.tzinfo and times.are_unix([text]):
        seconds = float(text)
        while seconds > 1e10:  # it counts milli-, micro- or nanoseconds
            seconds /= 1000
        return datetime.fromtimestamp(seconds, UTC)
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    (parts,) = rows = spelling.split(texts := np.array([text], object))
    lacking = parts["year_digits"] < 4 if style == FULL else style != CLOCK and not parts["dated"]
    if parts["problem"] or (parts["short"] and parts["year_digits"] == 2) or lacking:
        raise ValueError(text)
    date = (int(parts[name]) for name in ("year", "month", "day"))
    year, month, day = date if parts["dated"] else (0, 1, 1)
    if parts["short"] and order_of(texts, rows, np.zeros(1), dayfirst) == "mdy":
        month, day = day, month
    zone = timezone(timedelta(minutes=int(parts["offset"]))) if parts["zoned"] else None
    midnight = datetime(year or 2000, month, day, tzinfo=zone)
    return midnight + timedelta(microseconds=int(parts["microsecond"]))


def _horizon(text: str, dated: bool) -> float:
    if dated:
        return parse_duration(text, "--horizon")
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"this log has no dates, so --horizon is a number, not {text!r}") from None


def _flag(option: str, value: str | None) -> str:
    if option == "file":
        return "LOG.csv"
    flag = f"--{'no-' * (value == 'False')}{option.replace('_', '-')}"
    return flag if value in (None, "True", "False") else f"{flag} {value}"
