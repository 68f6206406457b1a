"""`laplace-nn index`."""

from collections import Counter, defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laplace_nn.cli import writing
from laplace_nn.cli.options import AsJson, Device, Strict, columns, plural, show, tell

if TYPE_CHECKING:
    from laplace_nn.video import Indexed

_EXAMPLES, _NOTES = 3, 10
_GUESSES = {"neighbours": "that of files taken around then", "computer": "this computer's"}


def index(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="FOLDER", help="Videos and photos, in folders of any depth.", readable=False
        ),
    ],
    memory: writing.Destination,
    encoder: writing.Encoder = None,
    fps: writing.Fps = None,
    span: writing.Span = None,
    model: writing.Model = None,
    weights: writing.Weights = None,
    device: Device = None,
    strict: Strict = False,
    as_json: AsJson = False,
) -> None:
    """Add a camera roll to a memory, by capture time. Run it again to add what is new."""
    with writing.alone(memory):
        clip = {"model": model, "weights": weights, "device": device}
        target = writing.open_or_create(memory, encoder, fps, span, "100y", **clip)
        before = target.info()
        try:
            done = target.index(*folders, save_to=memory, strict=strict)
        except KeyboardInterrupt:
            added = len(target.info()["recordings"]) - len(before["recordings"])
            tell(f"Interrupted after {plural(added, 'new file')}. Run it again to go on.")
            raise typer.Exit(130) from None
        info = target.info()

    lines = _lines(done)
    if done.added and (undated := sum(not each["date"] for each in before["recordings"])):
        lines.append(f"What `remember` added ({plural(undated, 'file')}) has no date, and stays.")
    exists = info["size_bytes"] is not None
    lines.append(writing.say_holdings(info) if exists else "No memory was made.")
    show(
        {"added_frames": info["frames"] - before["frames"], **asdict(done), **info}, lines, as_json
    )
    if not exists or (strict and done.skipped):
        raise typer.Exit(1)


def _lines(done: "Indexed") -> list[str]:
    known = f"; {len(done.known):,} already there" if done.known else ""
    lines = [f"Added {plural(len(done.added), 'file')}{known}."]
    for paths, how in [
        (done.dated_by_name, "by name"),
        (done.dated_by_modification, "by modification time, which copying may have changed"),
    ]:
        if paths:
            lines.append(f"No capture time in {plural(len(paths), 'file')}; dated {how}:")
            lines += _some(paths)
    for guess, whose in _GUESSES.items():
        if paths := [path for path, how in done.guessed_zones.items() if how == guess]:
            lines.append(f"No time zone in {plural(len(paths), 'file')}; guessed to be {whose}:")
            lines += _some(paths)
    if done.redated:
        lines.append(f"Corrected the date of {plural(len(done.redated), 'file')}:")
        lines += _some([f"{p}: {d['now']}, not {d['was']}" for p, d in done.redated.items()])
    if done.notes:
        lines.append(f"Notes on {plural(len(done.notes), 'file')}:")
        lines += _some([f"{path}: {note}" for path, note in done.notes.items()], _NOTES)
    return lines + _left_out(done)


def _left_out(done: "Indexed") -> list[str]:
    lines = []
    for reason, paths in _by_reason(done.left_out).items():
        lines += [f"Left out as {reason}:", *_some(paths)]
    for reason, paths in _by_reason(done.would_leave_out).items():
        count = plural(len(paths), "file")
        lines.append(f"Kept {count} that would now be left out as {reason}; `forget` removes:")
        lines += _some(paths)
    if done.copies:
        lines.append(f"Left out {plural(len(done.copies), 'duplicate')}:")
        lines += _some([f"{copy} is {first}" for copy, first in done.copies.items()])
    if done.forgotten:
        count = plural(len(done.forgotten), "forgotten file")
        lines += [f"Left out {count}; give a file itself to add it again:", *_some(done.forgotten)]
    sidecars = set(done.sidecars)
    if others := [path for path in done.ignored if path not in sidecars]:
        kinds = Counter(Path(path).suffix.lower() or "no ending" for path in others)
        listed = ", ".join(kind for kind, _ in kinds.most_common(8))
        lines.append(f"Passed over {plural(len(others), 'file')} of other kinds: {listed}")
    if done.skipped:
        lines.append(f"Skipped {plural(len(done.skipped), 'file')} that could not be read:")
        lines += columns([[f"{path}: {cause}"] for path, cause in done.skipped.items()])
    return lines


def _by_reason(reasons: dict[str, str]) -> dict[str, list[str]]:
    paths = defaultdict(list)
    for path, reason in reasons.items():
        paths[reason].append(path)
    return paths


def _some(items: list[str], most: int = _EXAMPLES) -> list[str]:
    more = len(items) - most
    rest = [f"and {more:,} more, which --json lists"] if more > 0 else []
    return columns([[item] for item in items[:most] + rest])
