"""Durations as people type and read them."""

import math
import re
import unicodedata

DAY = 86_400
_UNITS = {
    0.001: "ms msec millisecond",
    1: "s sec second",
    60: "m min minute",
    3600: "h hr hour",
    DAY: "d day",
    7 * DAY: "w wk week",
    30 * DAY: "mo month",
    365 * DAY: "y yr year",
}
SECONDS = {
    name + plural: size
    for size, names in _UNITS.items()
    for name in names.split()
    for plural in (("", "s") if len(name) > 1 and name != "ms" else ("",))
}
_LONGEST = 1000 * 365 * DAY
_PAIRS = [("s", "min", 3600), ("min", "h", DAY), ("h", "d", 365 * DAY), ("d", "y", math.inf)]
_CLOCK = re.compile(r"(?:(\d+):(?=[0-5]\d:))?(\d+):([0-5]\d(?:\.\d+)?)")
_TERM = re.compile(r"(\d+\.?\d*|\.\d+) ?([a-z]*)\.?,? ?(?:and )?")


def parse_duration(text: str, option: str) -> float:
    """Seconds, from `90`, `90s`, `1.5 min`, `2h`, `1h30`, `1:30` or `2 days ago`."""
    plain = " ".join(unicodedata.normalize("NFKC", text).lower().split()).removesuffix(" ago")
    if re.search(r"[1-9]\d{0,2},\d{3}(?!\d)", plain):
        raise ValueError(f"{option} {text!r} is ambiguous: drop the comma, or use a decimal point")
    plain = re.sub(r"(?<=\d),(?=\d)", ".", re.sub(r"^an? ", "1 ", plain))
    if clock := _CLOCK.fullmatch(plain):
        hours, minutes, rest = map(float, clock.groups("0"))
        seconds: float | None = 3600 * hours + 60 * minutes + rest
    else:
        seconds = _add_terms(plain)
    if seconds is None:
        raise ValueError(
            f"{option} takes a duration such as 90, 90s, '1.5 min', 2h, 3d or 1:30, not {text!r}"
        )
    if seconds > _LONGEST:
        raise ValueError(f"{option} {text!r} is more than 1000 years")
    return seconds


def _add_terms(text: str) -> float | None:
    """Amounts of ever smaller units, or None if that is not what `text` is."""
    total, position, last = 0.0, 0, None
    while position < len(text):
        if not (term := _TERM.match(text, position)):
            return None
        position, (amount, unit) = term.end(), term.groups()
        size = SECONDS.get(unit)
        if not unit and position == len(text):  # `90`, or the 30 of `1h30`
            size = 1 if last is None else last / 60 if last in (60, 3600) else None
        if size is None or (last is not None and size >= last):
            return None
        total, last = total + float(amount) * size, size
    return None if last is None else total


def say_duration(seconds: float) -> str:
    """The two largest units, such as `3 h 20 min`, in a form that `parse_duration` reads."""
    if seconds < 10:
        return f"{round(seconds, 1):g} s"
    small, large = next(
        (small, large)
        for small, large, limit in _PAIRS
        if round(seconds / SECONDS[small]) * SECONDS[small] < limit
    )
    whole, rest = divmod(round(seconds / SECONDS[small]), round(SECONDS[large] / SECONDS[small]))
    return " ".join(f"{n} {unit}" for n, unit in ((whole, large), (rest, small)) if n)


def say_timestamp(seconds: float) -> str:
    """A position in a video as a player shows it, such as `1:05.5` or `2:01:05.5`."""
    minutes, tenths = divmod(round(seconds * 10), 600)
    start = f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else str(minutes)
    return f"{start}:{tenths / 10:04.1f}"
