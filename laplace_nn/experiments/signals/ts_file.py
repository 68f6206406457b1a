"""The `.ts` format of the UEA and UCR archives (timeseriesclassification.com)."""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

import numpy as np

Series = tuple[np.ndarray, np.ndarray]  # times [T] and values [T,channels], NaN where missing

_PAIR = re.compile(r"\(([^(),]*),([^(),]*)\)")
_BETWEEN_CHANNELS = re.compile(r":(?![^(]*\))")  # a time of day has colons too


def parse(lines: Iterable[str], name: str) -> Iterator[tuple[Series, str]]:
    """Each case with its label. `name` is the file's, for errors."""
    header: dict[str, str] = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line.startswith(("#", "%")):
            continue
        if "data" not in header:
            if line.startswith("@"):  # other lines describe the problem, with or without a #
                key, *words = line[1:].lower().split() or [""]
                header[key] = words[0] if words else ""
            continue
        if header.get("classlabel") != "true":
            raise ValueError(f"{name} has no class labels: its header lacks '@classLabel true'")
        stamped = header.get("timestamps") == "true"
        *channels, label = _BETWEEN_CHANNELS.split(line) if stamped else line.split(":")
        try:
            if not channels or not label.strip() or "," in label:
                raise ValueError("it must end in a colon and a label")
            series = _merge([(_stamped if stamped else _counted)(each) for each in channels])
        except ValueError as error:
            raise ValueError(f"{name}, line {number}: {error}") from None
        yield series, label.strip()
    if "data" not in header:
        raise ValueError(f"{name} is not a .ts file: it has no line @data")


def _counted(text: str) -> Series:
    values = np.array(text.replace("?", "nan").split(",") if text.strip() else [], dtype=float)
    return np.arange(len(values), dtype=float), values


def _stamped(text: str) -> Series:
    pairs = _PAIR.findall(text)
    if _PAIR.sub("", text).strip(", "):
        raise ValueError("with @timeStamps true, each sample is written (time,value)")
    values = np.array([value.replace("?", "nan") for _, value in pairs], dtype=float)
    return np.array([_time(time.strip()) for time, _ in pairs]), values


def _time(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _merge(channels: list[Series]) -> Series:
    times = np.unique(np.concatenate([own for own, _ in channels]))
    values = np.full((len(times), len(channels)), np.nan)
    for index, (own, given) in enumerate(channels):
        values[np.searchsorted(times, own), index] = given
    if not np.isfinite(times).all():
        raise ValueError("a time is not finite")
    return times, values
