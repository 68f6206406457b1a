from tests.video.memory.devices import in_rome, iphone_photo, iphone_video, takeout  # noqa: F401
from tests.video.memory.roll import photo


def test_index_and_info_say_what_was_left_out_and_guessed(cli, tmp_path):
    root, memory = tmp_path / "roll", tmp_path / "m"
    options = "--memory", memory, "--encoder", "thumbnail"
    binned = photo(root / "#recycle" / "old.jpg", 0)
    abroad = iphone_photo(root / "a.jpg", 1, "2017:06:15 14:00:00")
    assert f"guessed to be this computer's:\n  {abroad}" in cli.text(
        "index", binned, abroad, *options
    )

    iphone_video(root / "b.mov", [2], "2017-06-15T14:30:00-0400")
    described = photo(root / "c.jpg", 3)
    (root / "c.jpg.json").write_text(takeout("2018-01-01T10:00:00Z"))
    (root / "c.xmp").write_text("<\x1b[31m")
    text = cli.text("index", root, *options)
    assert f"Left out as deleted files:\n  {binned.parent}\n" in text
    assert f"would now be left out as deleted files; `forget` removes:\n  {binned}\n" in text
    assert f"{abroad}: 2017-06-15T14:00:00-04:00, not 2017-06-15T14:00:00+02:00" in text
    assert f"{described}: its sidecar 'c.xmp' is not used" in text and "Passed over" not in text
    listing = cli.text("info", memory)
    assert "a.jpg (zone guessed from its neighbours)" in listing and "b.mov\n" in listing
    assert "c.jpg (dated by its sidecar) (zone guessed)" in listing

    answer = cli.json("index", root, *options)
    assert answer["would_leave_out"] == {str(binned): "deleted files"}
    assert sorted(answer["sidecars"]) == answer["ignored"] != []
    cli.text("forget", memory, binned.parent)
    assert cli.json("index", root, *options)["would_leave_out"] == {}
