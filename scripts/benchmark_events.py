"""The forecast from long event logs, and its accuracy on real ones.

    OMP_NUM_THREADS=1 python scripts/benchmark_events.py [--rows 3000000] [LOG.csv ...]

Times are the process's CPU time. The yardstick is pandas, told the columns, reading the same file
and counting what follows what within cases.
"""

import argparse
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from measure import peak_bytes, print_table, seconds

from laplace_nn.events import EventLog, Forecaster, read_log

NAMES, CASE_LENGTH = 30, 10


def write_log(path: Path, rows: int, ids: bool = False) -> None:
    """Overlapping cases that walk through the names, or with `ids` a new name in every row."""
    draw, shape = np.random.default_rng(0), (rows // CASE_LENGTH, CASE_LENGTH)
    events = draw.geometric(0.5, shape).cumsum(1).ravel() % NAMES
    starts = 60 * np.arange(shape[0])[:, None]
    times = (starts + draw.lognormal(7, 2, shape).cumsum(1)).astype(int).ravel()
    order = times.argsort(kind="stable")
    dates = np.datetime_as_string(np.datetime64("2024-01-01T00:00:00") + times[order])
    names = order if ids else events[order]
    with path.open("w") as file:
        file.write("case,time,event\n")
        lines = zip((order // CASE_LENGTH).tolist(), dates.tolist(), names.tolist(), strict=True)
        file.writelines(f"c{case},{date},step {name}\n" for case, date, name in lines)


def count_with_pandas(path: Path) -> None:
    frame = pd.read_csv(path, parse_dates=["time"]).sort_values(["case", "time"], kind="stable")
    after = frame.groupby("case")[["event", "time"]].shift(-1)
    (after["time"] - frame["time"]).groupby([frame["event"], after["event"]]).agg(
        ["size", "median"]
    )


def speed(path: Path, rows: int) -> list[str]:
    logs: list[EventLog] = []
    clock, peak = time.process_time, []

    def refuse() -> None:
        with suppress(ValueError):
            read_log(path)
            raise SystemExit("a column of ids was not refused")

    write_log(path, rows)
    read = seconds(lambda: peak.append(peak_bytes(lambda: logs.append(read_log(path)))), clock)
    forecast = seconds(lambda: Forecaster(logs[0]).after("step 1"), clock)
    accuracy = seconds(lambda: Forecaster(logs[0]).accuracy(), clock)
    yardstick = seconds(lambda: count_with_pandas(path), clock)
    write_log(path, rows, ids=True)
    times = read, forecast, accuracy, yardstick, seconds(refuse, clock)
    each = f"{1e6 * (read + forecast) / rows:.1f}"
    return [f"{rows:,}", *(f"{spent:.1f}" for spent in times), each, f"{peak[0] / 1e6:.0f}"]


def by_start(log: EventLog) -> EventLog:
    """With its cases in the order in which they began, so that the latest are held out."""
    cases = log.times[log.starts].argsort(kind="stable").argsort()[log.cases]
    rows = cases.argsort(kind="stable")
    return replace(log, times=log.times[rows], events=log.events[rows], cases=cases[rows])


def scores(name: str, log: EventLog) -> list[str]:
    if (accuracy := Forecaster(log).accuracy()) is None:
        raise SystemExit(f"{name} is too short")
    both = accuracy.first_order, accuracy.history
    ranges = accuracy.first_order_range, accuracy.history_range
    cells = [f"{s.accuracy:.1%}, {s.wait_error / 86_400:.2f} d" for s in both]
    for coverage, pinball in filter(None, ranges):
        cells.append(f"{' / '.join(f'{loss / 86_400:.3f}' for loss in pinball)} d, {coverage:.1%}")
    return [name, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="*", type=Path, help="score these dated logs instead")
    parser.add_argument("--rows", type=int, default=3_000_000)
    arguments = parser.parse_args()
    if logs := {path.stem: read_log(path) for path in arguments.logs}:
        logs |= {f"{name}, latest cases held out": by_start(log) for name, log in logs.items()}
        header = "Log", "First-order counts", "Whole history", "Counts' range", "History's range"
        print_table(
            "Next event right, and error of the wait; pinball loss at 10 / 50 / 90%, and coverage",
            header,
            map(scores, logs, logs.values()),
        )
        return
    with tempfile.TemporaryDirectory() as folder:
        rows = [speed(Path(folder, "log.csv"), arguments.rows // part) for part in (10, 1)]
    titles = "Rows", "Read", "Forecast", "Accuracy", "pandas", "Ids refused", "µs a row", "Peak MB"
    print_table("CPU seconds", titles, rows)


if __name__ == "__main__":
    main()
