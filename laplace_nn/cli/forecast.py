"""`laplace-nn forecast`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from laplace_nn.cli.options import AsJson, columns, show, tell
from laplace_nn.core.durations import parse_duration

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
            now=None if now is None else _now(now, log.end),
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
    path = given.expanduser()
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or path.is_dir():
        raise ValueError(
            f"--plot must be a file that ends in .png, .svg or .pdf, not {str(path)!r}"
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {str(path)!r}: its folder does not exist")
    return path


def _now(text: str, end: datetime | None) -> datetime | float:
    """A time without a zone is in that of the log's `end`."""
    try:
        if end is None:
            return float(text)
        time = (
            datetime.now(end.tzinfo)
            if text.strip() == "now"
            else datetime.fromisoformat(text.strip())
        )
    except ValueError:
        form = "a number, like its times" if end is None else "now, or as in '2025-03-31 14:05'"
        raise ValueError(f"for this log, --now is {form}; got {text!r}") from None
    if end.tzinfo is None and time.tzinfo is not None:
        raise ValueError("this log's times have no zone, so --now can have none")
    return time if time.tzinfo else time.replace(tzinfo=end.tzinfo)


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
