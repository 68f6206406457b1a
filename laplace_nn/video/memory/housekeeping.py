"""The folders and files that systems and programs keep among a user's own pictures.

A plain word such as `Trash`, `Cache` or `Previews` counts only where its surroundings show whose
it is.
"""

import os
import re
from pathlib import Path

BIN, SNAPSHOT = "deleted files", "snapshots or old versions"
PREVIEWS, SYSTEM, HIDDEN = "previews or caches", "system files", "hidden"

_LIBRARY = r"[^/]*\.(migrated)?(photos?|ap)library|[^/]*\.cocatalog|iphoto library"
_EDITOR = r"[^/]*\.(fcpbundle|imovielibrary)"
# Each is matched against the end of a folder's path, in lower case.
_FOLDERS = {
    BIN: [
        r"[#@$]recycle([ ._]?bin)?",  # Synology, QNAP, Windows
        r"\.(trash(es|-\d+)?|recycle|recyclebin|dtrash)",
        r"network trash folder|trashbox|files_trashbin",  # Netatalk, Buffalo, Nextcloud
        r"recently deleted|@sharebin",
        r"google (photos|fotos?)/(trash|bin)",
        rf"({_EDITOR})/__trash",
    ],
    SNAPSHOT: [
        r"[#@~.]snapshots?|@recently-snapshot|@sharesnap|@gmt-[\d.-]+|\.zfs",
        r"backups\.backupdb|timeshift/snapshots[^/]*|filehistory/[^/]+/[^/]+/data",
        r"files_versions|\.stversions|_gsdata_",  # Nextcloud, Syncthing, GoodSync
    ],
    PREVIEWS: [
        r"@eadir|\.?@__thumb|@transcode|\.thumbnails|appdata_[a-z0-9]{10,}|plex versions",
        rf"({_LIBRARY})/(?!(originals|masters)$)[^/]+",
        rf"({_EDITOR})/[^/]+/(render files|transcoded media|analysis files)",
        r"[^/]*\.(lrdata|lrcat-data|prv|fcpcache)|[^/]*\.lrlibrary/[^/]+/(previews|proxies)",
        r"ipod photo cache|imovie (thumbnails|cache)|generated images\.bundle",
        r"capture ?one/(cache|proxies|thumbnails)|cacheclip|proxymedia|media cache files",
        r"adobe premiere pro (video previews|preview files)",
        r"thmbnl|(m4|xd)root/sub|avchdtn|misc/thm",  # on the cards of cameras and drones
        r"android/data/[^/]+/cache|library/caches",
    ],
    SYSTEM: [r"system volume information|__macosx|lost\+found|@tmp"],
}
_PATTERNS = {why: re.compile(f"/({'|'.join(ends)})$") for why, ends in _FOLDERS.items()}
# Folders of these names, if they hold one of these entries.
_MARKED = [
    (BIN, r"recycle[rd]", r"info2|desktop\.ini|s-1-[\d-]+"),
    (PREVIEWS, r"thumbs|encoded-video", r"\.immich"),
]
# And folders of these names, if one of these entries is beside them.
_BESIDE = [
    (BIN, r"trash", r".*\.cosessiondb"),  # Capture One
    (PREVIEWS, r"cache|sidecar", r"\.ppstorage"),  # PhotoPrism
    (PREVIEWS, r"data(\.noindex)?|thumbnails|previews|modified", r"albumdata\.xml"),  # iPhoto
]
_FILES = {
    BIN: re.compile(r"\.trashed-\d+-"),  # Android
    PREVIEWS: re.compile(r"syno(photo|file)_(thumb|film)|albumart(small|_\{)"),
    HIDDEN: re.compile(r"\."),
}


def folder_reason(folder: Path) -> str | None:
    """Why a folder is left out, if it is."""
    path, name = folder.as_posix().lower(), folder.name.lower()
    for why, pattern in _PATTERNS.items():
        if pattern.search(path):
            return why
    for place, rules in [(folder, _MARKED), (folder.parent, _BESIDE)]:
        for why, names, mark in rules:
            if re.fullmatch(names, name) and any(re.fullmatch(mark, e) for e in _entries(place)):
                return why
    is_of_linux = name == "trash" and {"files", "info"} <= _entries(folder)
    if is_of_linux or folder.name in ("RECYCLER", "RECYCLED"):  # those of Windows XP and before
        return BIN
    if os.path.lexists(folder / "CACHEDIR.TAG"):
        return PREVIEWS
    return HIDDEN if name.startswith(".") else None


def file_reason(name: str) -> str | None:
    """Why a photo or a video is left out, if its name shows that."""
    return next((why for why, pattern in _FILES.items() if pattern.match(name.lower())), None)


def _entries(folder: Path) -> set[str]:
    try:
        return {entry.name.lower() for entry in folder.iterdir()}
    except OSError:  # the walk reports it
        return set()
