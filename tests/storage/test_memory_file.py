import errno
import hashlib
import json
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from laplace_nn import EpisodicTimeline, Timescales
from laplace_nn.core import checks
from laplace_nn.storage import memory_file, sealed_file
from laplace_nn.storage.sealed_file import MemoryFileError

WORKING, EPISODIC = Timescales(4, 16, 3, 3), Timescales(10, 200, 5, 3, g=1)
THUMBNAIL = {"encoder": "thumbnail", "size": 1}
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, links and permission bits")


def new(storage="history", **settings):
    return EpisodicTimeline(3, WORKING, EPISODIC, storage=storage, **settings)


def frames(path):
    return EpisodicTimeline.load(path).inputs.shape[1]


@pytest.fixture
def path(tmp_path):
    """A file of 20 frames."""
    memory = new()
    memory.write(torch.randn(1, 20, 3))
    memory.extras = {"encoder": THUMBNAIL, "centre": torch.rand(3)}
    memory.save(tmp_path / "l'été [1].memory")
    return tmp_path / "l'été [1].memory"


def header(path):
    with safe_open(path, "pt") as file:
        return file.metadata()


def in_child(function):
    child = multiprocessing.get_context("fork").Process(target=function, daemon=True)
    child.start()
    return child


@pytest.mark.parametrize("storage", ["history", "dense", "compact", "auto"])
@pytest.mark.parametrize("stop", [0, 7, 500])
@pytest.mark.parametrize("special", [False, True])
def test_load_then_continue_equals_never_having_stopped(tmp_path, storage, stop, special):
    settings = {"mask": ~torch.eye(3, dtype=bool), "learnable": True, "tolerance": 0.01}
    memory = new(storage, dt=0.5, stateful=True, **settings).double() if special else new(storage)
    if special:
        torch.nn.init.normal_(memory.units.stretch, std=0.2)
    x, gaps = torch.randn(2, 900, 3), torch.rand(2, 900)
    if stop:
        memory.write(x[:, :stop], gaps[:, :stop])
    memory.save(tmp_path / "m")
    loaded = EpisodicTimeline.load(tmp_path / "m")
    assert (repr(loaded), loaded.tolerance) == (repr(memory), memory.tolerance)
    for each in (memory, loaded):
        each.write(x[:, stop:], gaps[:, stop:])
    torch.testing.assert_close(loaded.state_dict(), memory.state_dict(), rtol=0, atol=0)
    assert torch.equal(loaded.recall(), memory.recall())
    assert torch.equal(loaded.locate(x[:, 5]), memory.locate(x[:, 5]))


def test_the_stored_basis_is_used_whatever_would_be_computed_now(tmp_path, monkeypatch):
    memory = new("compact")
    memory.write(torch.randn(1, 100, 3))
    memory.save(tmp_path / "m")
    other = memory.basis.flip(1)[:, 1:]
    monkeypatch.setattr("laplace_nn.core.episodic_store._basis", lambda *_: other)
    assert torch.equal(EpisodicTimeline.load(tmp_path / "m").float().recall(), memory.recall())


def test_extras_survive_a_user_who_knows_nothing_of_them(path, tmp_path):
    memory = EpisodicTimeline.load(path)
    table = torch.randn(4, 6)
    tensors = {"a": table, "b/c": table.T[::2], "half": table.bfloat16(), "one": table[0, 0]}
    tensors |= {"none": table[:0], "column": table[:1, 2]}
    memory.extras |= {**tensors, "note": {"é\udc80": [1, None, "</x>"]}}
    memory.save(path)
    EpisodicTimeline.load(path).save(tmp_path / "copy")
    extras = EpisodicTimeline.load(tmp_path / "copy").extras
    assert extras.keys() == memory.extras.keys()
    assert (extras["note"], extras["encoder"]) == (memory.extras["note"], THUMBNAIL)
    torch.testing.assert_close({key: extras[key] for key in tensors}, tensors, rtol=0, atol=0)


@pytest.mark.parametrize("value", [object(), float("nan"), [torch.ones(1)]])
def test_extras_that_cannot_be_stored_are_named(path, value):
    memory = EpisodicTimeline.load(path)
    memory.extras["mine"] = value
    with pytest.raises(TypeError, match=r"extras\['mine'\]"):
        memory.save(path)


def test_the_checksum_is_the_documented_one(path):
    raw = path.read_bytes()
    start = 8 + int.from_bytes(raw[:8], "little")
    entries = json.loads(raw[8:start])
    metadata = entries.pop("__metadata__")
    digest = hashlib.sha256(f"1\n{metadata['description']}\n".encode())
    for name, entry in sorted(entries.items()):
        shape = ",".join(map(str, entry["shape"]))
        digest.update(f"{name} float{entry['dtype'][1:]} {shape}\n".encode())
        digest.update(raw[start:][slice(*entry["data_offsets"])])
    assert metadata["checksum"] == f"sha256:{digest.hexdigest()}"


def test_damage_anywhere_is_refused_by_name(path):
    raw, broken = path.read_bytes(), path.with_name("broken")

    @given(st.integers(0, len(raw) - 1), st.integers(0, 7), st.booleans())
    def check(place, bit, cut):
        flipped = raw[:place] + bytes([raw[place] ^ 1 << bit]) + raw[place + 1 :]
        broken.write_bytes(raw[:place] if cut else flipped)
        with pytest.raises(MemoryFileError, match="broken"):
            EpisodicTimeline.load(broken)

    check()
    broken.write_bytes(raw[:-1] + bytes([raw[-1] ^ 1]))
    with pytest.raises(MemoryFileError, match=r"damaged \(its checksum"):
        EpisodicTimeline.load(broken)


def test_foreign_and_newer_files_are_refused(path, tmp_path):
    save_file({"weight": torch.ones(3)}, tmp_path / "model")
    torch.save(new().state_dict(), tmp_path / "pickle")
    save_file(load_file(path), tmp_path / "newer", {**header(path), "version": "2"})
    (tmp_path / "blank").touch()
    causes = {"model": "not a laplace-nn", "pickle": "not a laplace-nn", "blank": "is empty"}
    for name, cause in {**causes, "newer": "version 2, is newer.*upgrade", "": "folder"}.items():
        with pytest.raises(MemoryFileError, match=f"{name}': .*{cause}"):
            EpisodicTimeline.load(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="absent"):
        EpisodicTimeline.load(tmp_path / "absent")


@pytest.mark.parametrize(
    ("change", "cause"), [({"n_features": 10**12}, "shape"), ({"storage": "tape"}, "tape")]
)
def test_settings_that_do_not_fit_the_tensors_are_refused(path, change, cause):
    description = json.loads(header(path)["description"])
    description["settings"] |= change
    sealed_file.write(path, description, load_file(path))
    with pytest.raises(MemoryFileError, match=f"damaged .*{cause}"):
        EpisodicTimeline.load(path)


def test_a_file_too_large_for_the_machine_is_refused_unread(path, monkeypatch):
    sealed_file.write(path, {}, {"inputs": torch.zeros(2**24)})
    monkeypatch.setattr(checks, "_free_bytes", lambda _: 1e6)
    with pytest.raises(MemoryError, match="loading"):
        EpisodicTimeline.load(path)


def test_another_encoder_is_refused_by_name(path):
    assert EpisodicTimeline.load(path, encoder=THUMBNAIL).extras["centre"].shape == (3,)
    with pytest.raises(MemoryFileError, match=r"thumbnail \(size=1\).*clip \(weights=openai\)"):
        EpisodicTimeline.load(path, encoder={"encoder": "clip", "weights": "openai"})


def test_an_older_file_goes_through_the_migrations(path, monkeypatch):
    def rename(parts):
        parts[0]["extras"]["maker"] = parts[0]["extras"].pop("encoder")
        return parts

    monkeypatch.setattr(sealed_file, "VERSION", 2)
    monkeypatch.setitem(memory_file.MIGRATIONS, 1, rename)
    EpisodicTimeline.load(path).save(path)
    assert header(path)["version"] == "2"
    assert EpisodicTimeline.load(path).extras["maker"] == THUMBNAIL


@posix
def test_a_write_that_runs_out_of_room_leaves_the_old_file(path):
    import resource

    before, memory = path.read_bytes(), EpisodicTimeline.load(path)
    memory.write(torch.randn(1, 2000, 3))

    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before), len(before)))
        with pytest.raises(OSError, match="nothing was changed"):
            memory.save(path)

    child = in_child(fill)
    child.join(30)
    assert child.exitcode == 0
    assert path.read_bytes() == before
    assert not list(path.parent.glob("*.draft"))


def test_a_full_disk_that_shows_only_on_flushing_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"), EpisodicTimeline.editing(path) as memory:
        memory.write(torch.ones(1, 5, 3))
    assert frames(path) == 20


@posix
def test_a_killed_writer_leaves_the_old_file_and_blocks_nobody(path):
    def die():
        os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
        new().save(path)

    child = in_child(die)
    child.join(30)
    assert child.exitcode == -signal.SIGKILL
    assert list(path.parent.glob("*.draft"))
    with EpisodicTimeline.editing(path, timeout=0) as memory:
        assert memory.inputs.shape[1] == 20
    assert not list(path.parent.glob("*.draft"))


@posix
def test_writers_in_several_processes_lose_no_frames_while_one_reads(tmp_path):
    path = tmp_path / "shared"

    def append(value):
        torch.set_num_threads(1)
        for _ in range(4):
            with EpisodicTimeline.editing(path, new, encoder=THUMBNAIL) as memory:
                memory.write(torch.full((1, 1, 3), value))

    children = [in_child(lambda value=value: append(value)) for value in (1.0, 2.0, 3.0)]
    while any(child.is_alive() for child in children):
        assert not path.exists() or 1 <= frames(path) <= 12
    seen = EpisodicTimeline.load(path, encoder=THUMBNAIL).inputs[0, :, 0]
    assert sorted(seen.tolist()) == [1] * 4 + [2] * 4 + [3] * 4


def test_another_thread_waits_or_times_out(path):
    def enter(timeout):
        with EpisodicTimeline.editing(path, timeout=timeout) as memory:
            entered.set()
            return memory.inputs.shape[1]

    entered = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        with EpisodicTimeline.editing(path) as memory:
            with pytest.raises(TimeoutError, match="another writer"):
                pool.submit(enter, 0).result()
            later = pool.submit(enter, None)
            assert not entered.wait(0.1)
            memory.write(torch.ones(1, 5, 3))
        assert later.result() == 25


def test_a_stale_memory_does_not_overwrite(path, tmp_path):
    first, second = EpisodicTimeline.load(path), EpisodicTimeline.load(path)
    for _ in range(2):
        first.write(torch.ones(1, 1, 3))
        first.save(path)
    second.save(tmp_path / "elsewhere")
    with pytest.raises(MemoryFileError, match="has changed"):
        second.save(path)
    assert frames(path) == 22
    second.save(path, force=True)
    assert frames(path) == 20


def test_a_block_that_raises_saves_nothing(path):
    with pytest.raises(KeyboardInterrupt), EpisodicTimeline.editing(path) as memory:
        memory.write(torch.ones(1, 5, 3))
        raise KeyboardInterrupt
    assert frames(path) == 20


@posix
def test_links_and_permissions_are_kept(path, tmp_path):
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    path.chmod(0o640)
    (tmp_path / "link").symlink_to(path)
    stale = EpisodicTimeline.load(path)
    with EpisodicTimeline.editing(tmp_path / "link") as memory:
        memory.write(torch.ones(1, 5, 3))
    assert (tmp_path / "link").is_symlink()
    assert (frames(path), path.stat().st_mode & 0o777) == (25, 0o640)
    with pytest.raises(MemoryFileError, match="has changed"):
        stale.save(tmp_path / "link")


def test_places_that_cannot_be_written_are_named(path, tmp_path, monkeypatch):
    for place, cause in [(tmp_path / "no" / "m", "folder does not exist"), (tmp_path, "a folder")]:
        with pytest.raises(OSError, match=cause):
            new().save(place)
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anything
    with pytest.raises(PermissionError, match="read-only"):
        new().save(path)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_inputs_that_float16_holds_exactly_take_less_room(tmp_path, dtype):
    exact, sizes = torch.randn(1, 4000, 32).to(dtype), []
    for x in (exact, exact.half().to(dtype)):
        memory = EpisodicTimeline(32, Timescales(4, 8, 2), Timescales(9, 90, 3), storage="history")
        memory.to(dtype).write(x)
        memory.save(tmp_path / "memory")
        loaded = EpisodicTimeline.load(tmp_path / "memory").inputs
        assert loaded.dtype == dtype and torch.equal(loaded, x)
        sizes.append((tmp_path / "memory").stat().st_size)
    assert sizes[1] < 0.6 * sizes[0]
