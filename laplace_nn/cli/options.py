"""What the memory commands share: options, the reading of loose arguments, and printing."""

import json
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from laplace_nn.core.durations import parse_duration

MemoryFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A memory of `remember` or `index`.", readable=False)
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the answer as JSON.")]
Device = Annotated[
    str | None,
    typer.Option(help="Where the encoder runs, such as cpu. By default CUDA, if there is one."),
]
MovedWeights = Annotated[
    str | None,
    typer.Option(metavar="PATH", help="The memory's weights or model folder, if they have moved."),
]
Strict = Annotated[
    bool, typer.Option("--strict", help="Refuse a damaged file, instead of reading what plays.")
]
Report = Annotated[
    Path | None,
    typer.Option(metavar="OUT.html", help="Write a page with pictures that play the moments."),
]

_ONCE = {
    "--gap": "it comes before every file, so run the command once for each different gap",
    "--hold": "it holds every still, so run the command once for each different time",
}
_DURATIONS = ("--ago", "--gap", "--hold", "--span")
_TIME_OF_DAY = re.compile(r"\d\d?(:\d\d){1,2}")


class LenientCommand(TyperCommand):
    """Reads `--ago 1.5 min` as one value, and `FILE --label A B` as two labels."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            if word.startswith(tuple(f"{name}=" for name in (*_DURATIONS, "--at", "--label"))):
                words += word.split("=", 1)
                continue
            option = words[-2] if len(words) > 1 else None
            if option and _continues(option, words[-1], word):
                words[-1] += f" {word}"
            # Where the file does not come first, it would be taken for a label.
            elif option == "--label" and not word.startswith("-") and not args[0].startswith("-"):
                words += ["--label", word]
            else:
                words.append(word)
        for option, reason in _ONCE.items():
            if words.count(option) > 1:
                ctx.fail(f"{option} is given more than once; {reason}")
        return super().parse_args(ctx, words)


def _continues(option: str, value: str, word: str) -> bool:
    """Whether `word` is more of a date or a duration. An amount may still lack its unit."""
    if option not in _DURATIONS:
        return option == "--at" and bool(_TIME_OF_DAY.fullmatch(word))
    for ending in ("", " ms"):
        with suppress(ValueError):
            parse_duration(f"{value} {word}{ending}", "")
            return True
    return False


def printable(text: str) -> str:
    """File names and labels must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def show(answer: dict[str, Any], lines: Iterable[str], as_json: bool) -> None:
    """Print the answer for programs, or else the lines for people."""
    if as_json:
        print(json.dumps(answer, indent=2, allow_nan=False))
        return
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding))


def show_with_report(
    answer: dict[str, Any], lines: list[str], report: Path | None, as_json: bool
) -> None:
    written = report and str(report.expanduser())
    show(
        {**answer, "report": written}, lines + (["", f"Report: {written}"] * bool(report)), as_json
    )


def tell(message: str) -> None:
    """A remark beside the answer."""
    print(printable(message), file=sys.stderr)


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """Indented lines, aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def say_size(size: int) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6)):
        if size >= 0.9995 * scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size / 1e3:.3g} kB"
