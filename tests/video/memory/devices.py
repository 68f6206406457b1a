"""Makers of what phones and photo programs write."""

import json
import struct
import time
from datetime import datetime

import pytest

from tests.video.memory.roll import photo, video

XMP_UUID = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")


def in_zone(zone):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", zone)
        time.tzset()
        yield
    time.tzset()


@pytest.fixture(autouse=True)
def in_rome():
    yield from in_zone("CET-1CEST,M3.5.0,M10.5.0/3")


def box(kind, content):
    return struct.pack(">I4s", 8 + len(content), kind) + content


def xmp(**properties):
    listed = " ".join(f'any:{name}="{value}"' for name, value in properties.items())
    return f"<x:xmpmeta><rdf:RDF><rdf:Description {listed}/></rdf:RDF></x:xmpmeta>"


def takeout(when, **more):
    taken = {"timestamp": str(int(datetime.fromisoformat(when).timestamp()))}
    record = {"creationTime": {"timestamp": "1698915600"}, "photoTakenTime": taken}
    return json.dumps(record | more, ensure_ascii=False)


def iphone_photo(path, seed, taken, identifier=None, model="iPhone 6", **tags):
    if identifier:
        entry = struct.pack(">HHHIII", 1, 0x11, 2, len(identifier) + 1, 32, 0)
        tags["MakerNote"] = b"Apple iOS\0\0\1MM" + entry + identifier.encode() + b"\0"
    return photo(path, seed, taken, model=model, **tags)


def iphone_video(path, seeds, taken, identifier=None):
    tags = {"make": "Apple", "model": "iPhone 6", "creationdate": taken}
    tags |= {"content.identifier": identifier} if identifier else {}
    return video(path, seeds, **{f"com.apple.quicktime.{key}": tag for key, tag in tags.items()})
