import hashlib
import json
import shutil
import sys
import urllib.request

import numpy as np
import open_clip
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file, save_file

from laplace_nn.experiments.paris_london import scenes
from laplace_nn.video import ClipEncoder, EncoderError, embed, make_encoder
from laplace_nn.video.errors import NoTextWarning
from tests.fixtures.clip import CONFIG
from tests.video.media import noise, write_video

CITIES = ["paris", "london", "rome"]
CAPTIONS = ["a photo of Paris", "a photo of London", "a photo of Rome"]
WEIGHTS = "open_clip_model.safetensors"
PICTURES = noise(3, (48, 30))


@pytest.fixture(scope="module")
def encoder(tiny_clip):
    return ClipEncoder(weights=tiny_clip)


@pytest.fixture
def folder(tiny_clip, tmp_path):
    return shutil.copytree(tiny_clip, tmp_path / "my clip [1]")


@pytest.fixture(autouse=True)
def _no_downloads(monkeypatch, tmp_path):
    """Some tags bypass the hub, and real weights in the user's cache must not be found."""

    def refuse(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr(urllib.request, "urlopen", refuse)
    monkeypatch.setattr(open_clip.pretrained, "hf_hub_download", refuse)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))  # set on import


@pytest.fixture
def tags(tiny_clip, monkeypatch):
    """Registers the tiny model with open_clip as Tiny and Tiny-quickgelu; returns its tags."""
    model = CONFIG["model_cfg"]
    recipe = {"url": "", "file": str(tiny_clip / WEIGHTS), **CONFIG["preprocess_cfg"]}
    tags = {"plain": recipe, "quick": {**recipe, "url": "x/b32_400m.pt", "quick_gelu": True}}
    monkeypatch.setitem(open_clip.factory._MODEL_CONFIGS, "Tiny", model)
    monkeypatch.setitem(open_clip.pretrained._PRETRAINED, "Tiny", tags)
    twin = "Tiny-quickgelu"
    monkeypatch.setitem(open_clip.factory._MODEL_CONFIGS, twin, {**model, "quick_gelu": True})
    monkeypatch.setitem(open_clip.pretrained._PRETRAINED, twin, {"quick": tags["quick"]})
    return tags


@pytest.fixture
def bare_file(tiny_clip, tmp_path):
    (tmp_path / "weights").mkdir()
    return shutil.copy(tiny_clip / WEIGHTS, tmp_path / "weights" / "mine.safetensors")


def assert_same(first, second):
    assert torch.equal(first.encode_images(PICTURES), second.encode_images(PICTURES))


def test_texts_name_the_cities_of_an_unseen_video(encoder, tmp_path):
    views = [scenes.skyline(city, seed, (128, 72)) for city in CITIES for seed in range(4)]
    vectors = embed(write_video(tmp_path / "trip.mp4", views), encoder).vectors
    probabilities = (100 * vectors @ encoder.encode_text(CAPTIONS).T).softmax(dim=1)
    assert probabilities[range(12), [0] * 4 + [1] * 4 + [2] * 4].min() > 0.95


def test_agrees_with_open_clip_on_images_preprocessed_by_hand(encoder, tiny_clip):
    model = open_clip.CLIP(**CONFIG["model_cfg"]).eval()
    model.load_state_dict(load_file(tiny_clip / WEIGHTS))
    pictures = noise(35, (48, 30))
    pixels = np.stack([picture.resize((32, 32), Image.Resampling.BICUBIC) for picture in pictures])
    inputs = (torch.from_numpy(pixels).permute(0, 3, 1, 2) / 255 - 0.5) / 0.25
    torch.testing.assert_close(encoder.encode_images(pictures), model.encode_image(inputs, True))
    tokens = open_clip.tokenize(CAPTIONS, context_length=16)
    torch.testing.assert_close(encoder.encode_text(CAPTIONS), model.encode_text(tokens, True))


def test_rows_are_plain_unit_vectors_even_under_autocast(encoder):
    with torch.autocast("cpu"):
        images = encoder.encode_images(PICTURES)
    assert torch.equal(images, encoder.encode_images(PICTURES))
    for vectors in (images, encoder.encode_text(["", "é <b>", "long " * 100])):
        assert not vectors.requires_grad and not vectors.is_inference()
        torch.testing.assert_close(vectors.norm(dim=1), torch.ones(3))
    assert encoder.encode_images([]).shape == encoder.encode_text([]).shape == (0, 32)
    with pytest.raises(EncoderError, match="list of strings"):
        encoder.encode_text("Paris")


def test_dropout_is_off(encoder, folder):
    config = json.loads(json.dumps(CONFIG))
    config["model_cfg"]["vision_cfg"]["patch_dropout"] = 0.5
    (folder / "open_clip_config.json").write_text(json.dumps(config))
    assert_same(ClipEncoder(weights=folder), encoder)


def test_loading_is_quiet_and_leaves_the_random_state_alone(tiny_clip, caplog):
    before = torch.get_rng_state()
    ClipEncoder(weights=tiny_clip)
    assert torch.equal(before, torch.get_rng_state())
    assert not caplog.records


@pytest.mark.parametrize("form", ["{}", "local-dir:{}", "{}/" + WEIGHTS, "~/my clip [1]"])
def test_the_same_weights_anywhere_are_the_same_encoder(encoder, folder, form):
    moved = ClipEncoder(weights=form.format(folder))
    assert moved.identity == json.loads(json.dumps(encoder.identity))
    assert_same(moved, encoder)


def test_settings_rebuild_the_encoder_from_another_folder(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    first = ClipEncoder(weights=folder.name)
    monkeypatch.chdir(folder)
    assert make_encoder("clip", **json.loads(json.dumps(first.settings))).identity == first.identity


def test_identity_follows_weights_and_preprocessing(encoder, folder):
    state = {key: value.clone() for key, value in load_file(folder / WEIGHTS).items()}
    state["visual.proj"][0, 0] += 1
    save_file(state, folder / WEIGHTS)
    retrained = ClipEncoder(weights=folder).identity
    (folder / "open_clip_config.json").write_text(json.dumps({"model_cfg": CONFIG["model_cfg"]}))
    assert encoder.identity != retrained != ClipEncoder(weights=folder).identity


def test_a_training_checkpoint_loads(encoder, folder):
    state = {f"module.{key}": value for key, value in load_file(folder / WEIGHTS).items()}
    torch.save({"epoch": 3, "state_dict": state}, folder / "epoch_3.pt")
    (folder / WEIGHTS).unlink()
    assert_same(ClipEncoder(weights=folder), encoder)


def test_a_tag_loads_with_its_preprocessing(encoder, tags):
    tagged = ClipEncoder("Tiny", "plain")
    assert tagged.identity == {"encoder": "clip", "model": "Tiny", "weights": "plain"}
    assert_same(tagged, encoder)


def stored(encoder):
    return json.loads(json.dumps(encoder.identity))


def test_a_tag_is_the_same_encoder_as_its_folder_in_any_format(encoder, tags, folder):
    torch.save(load_file(folder / WEIGHTS), folder / "open_clip_pytorch_model.bin")
    (folder / WEIGHTS).unlink()
    config = json.loads(json.dumps(CONFIG))
    config["model_cfg"]["quick_gelu"] = False  # Defaults, which some hub configs spell out.
    config["model_cfg"]["vision_cfg"] |= {"pool_type": "tok", "image_size": [32, 32]}
    (folder / "open_clip_config.json").write_text(json.dumps(config))
    tagged = stored(ClipEncoder("Tiny", "plain"))
    assert tagged == stored(encoder) == stored(ClipEncoder(weights=folder))
    assert tagged != stored(ClipEncoder("Tiny-quickgelu", "quick"))


def test_what_version_0_1_stored_for_a_folder_is_still_that_encoder(encoder, tags, tiny_clip):
    old = {
        "encoder": "clip",
        "model": CONFIG["model_cfg"],
        "weights": f"sha256:{hashlib.sha256((tiny_clip / WEIGHTS).read_bytes()).hexdigest()}",
        "preprocessing": {
            **{"size": [32, 32], "mode": "RGB", "interpolation": "bicubic", "fill_color": 0},
            **CONFIG["preprocess_cfg"],
        },
    }
    for same in (encoder, ClipEncoder("Tiny", "plain")):
        assert same.matches(old) and old == same.identity and not old != same.identity  # noqa: SIM202
        assert not same.matches({**old, "weights": "sha256:" + "0" * 64})
        assert not same.matches({**old, "model": {**old["model"], "quick_gelu": True}})
        assert not any(map(same.matches, [None, "clip", {}, {**old, "model": {}}]))


def test_what_version_0_1_stored_for_a_tag_is_checked_against_its_weights(encoder, tags, folder):
    old = {"encoder": "clip", "model": "Tiny", "weights": "plain"}
    assert encoder.matches(old)
    assert not encoder.matches({**old, "model": "Tiny-quickgelu", "weights": "quick"})
    state = {key: value.clone() for key, value in load_file(folder / WEIGHTS).items()}
    state["visual.proj"][0, 0] += 1
    save_file(state, folder / WEIGHTS)
    samples = zip(PICTURES, encoder.encode_images(PICTURES), strict=True)
    assert not ClipEncoder(weights=folder).matches(old, samples)


def test_offline_the_stored_pictures_show_whether_a_folder_is_the_tag(encoder, tags, folder):
    old = {"encoder": "clip", "model": "Tiny", "weights": "plain"}
    tags["plain"] = {"url": "", "hf_hub": "me/absent/", **CONFIG["preprocess_cfg"]}
    views = [scenes.skyline(city, 0) for city in CITIES]
    small = [view.resize((96, 54)) for view in views]
    samples = list(zip(small, encoder.encode_images(views), strict=True))
    assert encoder.matches(old, samples) and not encoder.matches(old)
    save_file(open_clip.CLIP(**CONFIG["model_cfg"]).state_dict(), folder / WEIGHTS)
    assert not ClipEncoder(weights=folder).matches(old, samples)


@pytest.fixture
def siglip(folder):
    """The tiny model with a tokenizer from Hugging Face, as SigLIP has."""
    config = json.loads(json.dumps(CONFIG))
    config["model_cfg"]["text_cfg"]["hf_tokenizer_name"] = "me/tiny"
    (folder / "open_clip_config.json").write_text(json.dumps(config))
    return folder


@pytest.mark.parametrize("missing", ["pip install transformers", "tokenizer.json"])
def test_a_missing_tokenizer_shows_at_once(encoder, siglip, monkeypatch, missing):
    if "transformers" in missing:
        monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.warns(NoTextWarning, match=missing):
        images_only = ClipEncoder(weights=siglip)
    assert_same(images_only, encoder)
    with pytest.raises(EncoderError, match=missing):
        images_only.encode_text(CAPTIONS)


@pytest.mark.filterwarnings("error::laplace_nn.video.errors.NoTextWarning")
def test_a_hub_model_fetches_its_tokenizer_by_name(siglip, monkeypatch):
    asked = []
    monkeypatch.setattr(
        open_clip.pretrained, "hf_hub_download", lambda filename, **_: str(siglip / filename)
    )
    monkeypatch.setattr(open_clip.factory, "HFTokenizer", lambda name, **_: asked.append(name))
    monkeypatch.setattr(open_clip.factory, "_validate_special_tokens", lambda *_, **__: 0, False)
    ClipEncoder(weights="hf-hub:me/tiny")
    assert asked == ["me/tiny"]


def test_a_hub_name_loads(encoder, tiny_clip, monkeypatch):
    def download(filename, **_):
        return str(tiny_clip / filename)

    monkeypatch.setattr(open_clip.pretrained, "hf_hub_download", download)
    assert ClipEncoder(weights="hf-hub:me/tiny").identity == encoder.identity


def test_a_bare_file_gets_its_models_preprocessing_and_a_warning(encoder, tags, bare_file):
    with pytest.warns(UserWarning, match="Tiny-quickgelu"):
        assert_same(ClipEncoder("Tiny", bare_file), encoder)


@pytest.mark.filterwarnings("error")
def test_a_bare_file_with_uncertain_preprocessing_needs_its_tag(encoder, tags, bare_file):
    tags["other"] = {**tags["plain"], "mean": [0, 0, 0]}
    with pytest.raises(EncoderError, match=r"preprocess.*trained_as"):
        ClipEncoder("Tiny", bare_file)
    assert_same(ClipEncoder("Tiny", bare_file, trained_as="plain"), encoder)


@pytest.mark.parametrize("name", ["b32_400m.pt", "vit-quickgelu.pt", "openai.bin"])
def test_quick_gelu_files_are_refused_by_a_gelu_model(tags, bare_file, name):
    file = bare_file.with_name(name)
    torch.save(load_file(bare_file), file)
    with pytest.raises(EncoderError, match="use the model Tiny-quickgelu"):
        ClipEncoder("Tiny", file)
    assert_same(ClipEncoder("Tiny-quickgelu", file), ClipEncoder("Tiny-quickgelu", "quick"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "laion2b_s34b_b79k.*could not be downloaded.*thumbnail"),
        ({"weights": "hf-hub:me/absent"}, "could not be downloaded"),
        ({"weights": "openai"}, "use the model ViT-B-32-quickgelu"),
        ({"weights": None}, "needs weights"),
        ({"weights": ""}, "needs weights"),
        ({"weights": "laion2b"}, "not a file, a folder or a tag.*laion2b_s34b_b79k"),
        ({"model": "ViT-B32"}, "did you mean ViT-B-32"),
        ({"device": "gpu"}, "device 'gpu'"),
        ({"device": "cuda:99"}, "device 'cuda:99'"),
    ],
)
def test_bad_settings_say_what_to_do(arguments, message):
    with pytest.raises(EncoderError, match=message) as caught:
        ClipEncoder(**arguments)
    assert "\n" not in str(caught.value)


def test_a_failed_download_by_url_is_an_error(tags):
    tags["remote"] = {"url": "http://127.0.0.1/tiny.pt"}
    with pytest.raises(EncoderError, match=r"could not be downloaded.*no network"):
        ClipEncoder("Tiny", "remote")


def test_a_folder_needs_exactly_one_choice_of_weights(folder):
    shutil.copy((folder / WEIGHTS).rename(folder / "a.safetensors"), folder / "b.safetensors")
    with pytest.raises(EncoderError, match="several weights"):
        ClipEncoder(weights=folder)
    for file in folder.glob("*.safetensors"):
        file.unlink()
    with pytest.raises(EncoderError, match="no weights"):
        ClipEncoder(weights=folder)


@pytest.mark.parametrize("name", [WEIGHTS, "open_clip_config.json"])
def test_a_truncated_file_is_named(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:-20])
    with pytest.raises(EncoderError, match=name):
        ClipEncoder(weights=folder)


def test_incomplete_or_non_finite_weights_are_refused(tiny_clip, folder):
    state = load_file(tiny_clip / WEIGHTS)
    projection = state.pop("visual.proj")
    save_file(state, folder / WEIGHTS)
    with pytest.raises(EncoderError, match=r"another model.*visual\.proj"):
        ClipEncoder(weights=folder)
    save_file({**state, "visual.proj": projection * torch.nan}, folder / WEIGHTS)
    with pytest.raises(EncoderError, match="non-finite"):
        ClipEncoder(weights=folder).encode_images(PICTURES)


def test_a_pickled_model_is_refused(folder):
    torch.save(torch.nn.Linear(2, 2), folder / "whole.pt")
    with pytest.raises(EncoderError, match="plain tensors"):
        ClipEncoder(weights=folder / "whole.pt")
