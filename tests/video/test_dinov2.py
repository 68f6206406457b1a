"""The dinov2 encoder, against each library's own way of running its models."""

import json
import os
import re
import shutil
from pathlib import Path

import pytest
import timm
import torch
import transformers as tf
from huggingface_hub import errors, try_to_load_from_cache
from hydra.utils import instantiate
from omegaconf import OmegaConf
from safetensors.torch import load_file, save_file
from timm.models._hub import save_for_hf
from torch.nn.functional import normalize
from torchvision import transforms

from laplace_nn.experiments.paris_london import scenes
from laplace_nn.video import Dinov2Encoder, EncoderError, make_encoder

PICTURES = [scenes.skyline(city, size=(60, 40)) for city in scenes.CITIES]
VIT = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 32}
VIT |= {"patch_size": 8, "intermediate_size": 16}
TEXT = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
STAGES = {"depths": [1, 1], "hidden_sizes": [4, 8]}
SWIN = {"image_size": 32, "embed_dim": 8, "depths": [1, 1], "num_heads": [1, 2], "window_size": 4}
TOWERS = {"vision_config": VIT, "text_config": TEXT}
# The class that is saved, its config, and how many tokens come before the 16 patches.
FAMILIES = {
    "vit": ("ViTForImageClassification", VIT, 1),
    "deit": ("DeiTModel", VIT, 2),
    "registers": ("Dinov2WithRegistersModel", {**VIT, "num_register_tokens": 3}, 4),
    "dinov3": ("DINOv3ViTModel", {**VIT, "num_register_tokens": 2}, 3),
    "mae": ("ViTMAEModel", VIT, 1),
    "clip": ("CLIPModel", TOWERS, 1),
    "clip tower": ("CLIPVisionModelWithProjection", VIT, 1),
    "siglip": ("SiglipModel", TOWERS, 0),
    "swin": ("SwinForImageClassification", SWIN, 0),
    "convnext": ("ConvNextForImageClassification", {**STAGES, "num_stages": 2}, None),
    "resnet": ("ResNetForImageClassification", {**STAGES, "embedding_size": 4}, None),
}
TIMM = {
    "test_resnet": {},
    "test_vit": {"reg_tokens": 2, "global_pool": "avg", "fc_norm": False},
    # Its map has the channels last, and is 8 x 8 x 8, so its shape does not show that.
    "swin_tiny_patch4_window7_224": {"img_size": 64, "embed_dim": 4, "window_size": 4}
    | {"depths": [1, 1], "num_heads": [1, 2]},
}


def processor(**changes):
    settings = {"size": {"shortest_edge": 36}, "crop_size": {"height": 32, "width": 32}}
    return tf.BitImageProcessor(**settings | {"image_std": [0.1, 0.2, 0.3]} | changes)


def save(folder, family, **how):
    name, settings, _ = FAMILIES[family]
    kind = getattr(tf, name)
    model = kind(kind.config_class(**settings)).eval()
    model.save_pretrained(folder, **how)
    processor().save_pretrained(folder)
    return model


def save_timm(folder, name="test_resnet"):
    size = TIMM[name].get("img_size", 160)
    overlay = {"input_size": (3, size, size)}
    model = timm.create_model(name, pretrained_cfg_overlay=overlay, **TIMM[name]).eval()
    save_for_hf(model, folder, model_args=TIMM[name], safe_serialization=True)
    return model


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def assert_encodes(encoder, expected, pictures=PICTURES):
    found = encoder.encode_images(pictures)
    torch.testing.assert_close(found, normalize(expected.detach(), dim=1), atol=1e-4, rtol=0)


def assert_refused(message, *arguments, **settings):
    with pytest.raises(EncoderError, match=message) as caught:
        Dinov2Encoder(*arguments, **settings)
    assert "\n" not in str(caught.value)


@pytest.fixture
def vit(tmp_path):
    save(tmp_path / "vit", "vit")
    return tmp_path / "vit"


@pytest.fixture(params=["transformers", "timm"])
def folder(request, tmp_path):
    save_timm(tmp_path / "model") if request.param == "timm" else save(tmp_path / "model", "vit")
    return tmp_path / "model"


def test_dinov2_by_name_is_what_its_model_card_computes_of_the_whole_picture(dinov2):
    name = "facebook/dinov2-small"
    pictures = [scenes.skyline("paris"), scenes.skyline("rome").resize((1920, 1080))]
    squares = [picture.resize((256, 256)) for picture in pictures]
    inputs = tf.AutoImageProcessor.from_pretrained(name)(images=squares, return_tensors="pt")
    last = tf.AutoModel.from_pretrained(name)(**inputs).last_hidden_state
    config = OmegaConf.load(Path(__file__).parents[2] / "configs/encoder/dinov2.yaml")
    assert instantiate(config).identity == dinov2.identity
    for pooling, expected in {"mean": last[:, 1:].mean(1), "class": last[:, 0]}.items():
        encoder = make_encoder("dinov2", pooling=pooling)
        assert_encodes(encoder, expected[:1], pictures[:1])
        assert torch.cosine_similarity(encoder.encode_images(pictures[1:]), expected[1:]) > 0.999


def test_resnet_by_name_is_its_pooled_features_after_its_published_preprocessing(resnet):
    prepare = transforms.Compose(
        [
            transforms.Resize(235, transforms.InterpolationMode.BICUBIC),
            transforms.CenterCrop(224),
            transforms.ToTensor(),
            transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225]),
        ]
    )
    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    assert_encodes(resnet, model(torch.stack([prepare(picture) for picture in PICTURES])))
    assert Dinov2Encoder("resnet18.a1_in1k").settings == resnet.settings


def test_real_weights_are_one_encoder_by_name_and_from_a_folder(dinov2, resnet, tmp_path):
    for encoder in (dinov2, resnet):
        name = encoder.settings["model"]
        copy = shutil.copytree(
            Path(try_to_load_from_cache(name, "config.json")).parent, tmp_path / name
        )
        assert Dinov2Encoder(copy).identity == encoder.identity
    assert not dinov2.matches(resnet.identity)


@pytest.mark.parametrize("family", FAMILIES)
def test_families_of_transformers(family, tmp_path, capfd):
    model, special = save(tmp_path, family), FAMILIES[family][2]
    if family == "mae":
        model.config.mask_ratio = 0.0
    headless = model.base_model if "For" in type(model).__name__ else model
    tower = getattr(model, "vision_model", headless)
    last = tower(**processor()(images=PICTURES, return_tensors="pt")).last_hidden_state
    capfd.readouterr()
    mean = Dinov2Encoder(tmp_path, pooling="mean")
    assert capfd.readouterr() == ("", "")
    assert special is None or last.shape[1] == special + 16
    assert_encodes(mean, last.mean((2, 3)) if special is None else last[:, -16:].mean(1))
    if special:
        assert_encodes(Dinov2Encoder(tmp_path, pooling="class"), last[:, 0])
    else:
        assert_refused("no class token", tmp_path, pooling="class")


@pytest.mark.parametrize("name", TIMM)
def test_families_of_timm(name, tmp_path):
    model = save_timm(tmp_path, name)
    settings = timm.data.resolve_model_data_config(model)
    pixels = torch.stack(list(map(timm.data.create_transform(**settings), PICTURES)))
    last = model.forward_features(pixels)
    averaged = model.forward_head(last, pre_logits=True)
    assert_encodes(Dinov2Encoder(tmp_path, pooling="mean"), averaged)
    if name == "test_vit":
        assert_encodes(Dinov2Encoder(tmp_path, pooling="class"), last[:, 0])


def test_a_timm_model_that_transformers_saved(tmp_path):
    save_timm(tmp_path / "timm")
    edit(tmp_path / "timm/config.json", model_args={})
    tf.AutoModel.from_pretrained(tmp_path / "timm").save_pretrained(tmp_path / "wrapped")
    assert Dinov2Encoder(tmp_path / "wrapped").identity == Dinov2Encoder(tmp_path / "timm").identity
    save_file({"unrelated": torch.zeros(1)}, tmp_path / "wrapped/model.safetensors")
    assert_refused("would be random", tmp_path / "wrapped")


def test_timm_weights_under_older_names_are_not_taken_for_missing(tmp_path):
    model = timm.create_model("test_convnext")
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter)  # as if trained
    save_for_hf(model, tmp_path, safe_serialization=True)
    identity, weights = Dinov2Encoder(tmp_path).identity, model.state_dict()
    older = {}
    for key, value in weights.items():  # as ConvNeXt's authors named them
        key = re.sub(r"(stages.\d).blocks", r"\1", key.replace("stem", "stages.0.downsample"))
        key = re.sub(r"stages.(\d).downsample", r"downsample_layers.\1", key)
        older[key.replace("head.norm", "norm").replace("head.fc", "head")] = value
    save_file(older, tmp_path / "model.safetensors")
    assert Dinov2Encoder(tmp_path).identity == identity


def test_a_tower_counts_alone_and_must_be_whole(tmp_path):
    save(tmp_path, "clip")
    identity, file = Dinov2Encoder(tmp_path).identity, tmp_path / "model.safetensors"
    tower = {key: value.clone() for key, value in load_file(file).items() if "vision" in key}
    save_file(tower, file)
    assert Dinov2Encoder(tmp_path).identity == identity
    save_file({key: value for key, value in tower.items() if "mlp" not in key}, file)
    assert_refused("4 of .* would be random", tmp_path)


def test_the_identity_ignores_the_place_the_format_and_unused_weights(vit, tmp_path):
    identity = Dinov2Encoder(vit).identity
    other = tmp_path / "with a random pooler, in shards"
    tf.ViTModel.from_pretrained(vit).save_pretrained(other, max_shard_size="8KB")
    processor().save_pretrained(other)
    assert Dinov2Encoder(other).identity == identity == json.loads(json.dumps(identity))
    torch.save(load_file(vit / "model.safetensors"), vit / "pytorch_model.bin")
    (vit / "model.safetensors").unlink()
    assert Dinov2Encoder(vit).identity == identity
    assert tmp_path.name not in json.dumps(identity)


def test_the_identity_follows_all_that_changes_an_embedding(vit):
    encoders = [Dinov2Encoder(vit, pooling="class"), Dinov2Encoder(vit, pooling="mean")]
    for change in (
        lambda: processor(image_mean=[0.1, 0.1, 0.1]).save_pretrained(vit),
        lambda: edit(vit / "config.json", num_attention_heads=4),
        lambda: save(vit, "vit"),
    ):
        change()
        encoders.append(Dinov2Encoder(vit, pooling="mean"))
    assert len({json.dumps(encoder.identity) for encoder in encoders}) == 5


def test_an_embedding_depends_on_its_picture_alone(tmp_path):
    save(tmp_path, "resnet")
    processor(do_center_crop=False).save_pretrained(tmp_path)  # so that shapes differ
    state = torch.get_rng_state()
    encoder = Dinov2Encoder(tmp_path)
    assert torch.equal(torch.get_rng_state(), state)
    pictures = [*PICTURES, PICTURES[0].resize((1, 3)), *(PICTURES[1].convert(m) for m in "LP1")]
    alone = torch.cat([encoder.encode_images([picture]) for picture in pictures])
    with torch.autocast("cpu", torch.bfloat16):
        assert_encodes(encoder, alone, pictures)
    assert encoder.encode_images([]).shape == (0, 8)


def test_weights_that_would_be_random_are_refused(folder):
    file = folder / "model.safetensors"
    weights = {key: value.clone() for key, value in load_file(file).items()}
    key = max(weights.keys() - {"fc.weight"}, key=lambda key: weights[key].numel())
    save_file({name: weights[name] for name in weights if name != key}, file)
    assert_refused("1 of its tensors would be random", folder)
    save_file(weights | {key: weights[key][:1]}, file)
    assert_refused("would be random|size mismatch", folder)
    save_file(weights | {key: weights[key] * torch.nan}, file)
    assert_refused("non-finite", folder)
    file.write_bytes(file.read_bytes()[:1000])
    assert_refused("damaged", folder)
    file.unlink()
    assert_refused("has no weights", folder)


def test_a_pickled_object_is_never_built(folder, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (folder / "model.safetensors").unlink()
    torch.save({"weight": MakesAFolder()}, folder / "pytorch_model.bin")
    assert_refused("not plain tensors", folder)
    assert not (tmp_path / "ran").exists()


def test_a_repositorys_code_is_never_run(vit, tmp_path):
    identity = Dinov2Encoder(vit).identity
    (vit / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    code = dict.fromkeys(["AutoConfig", "AutoModel", "AutoImageProcessor"], "own.Own")
    edit(vit / "config.json", auto_map=code, attn_implementation="someone/kernel")
    edit(vit / "preprocessor_config.json", auto_map=code)
    assert Dinov2Encoder(vit).identity == identity
    edit(vit / "config.json", model_type="own")
    assert_refused("own code, which is never run", vit)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ('{"model_type": "gpt2"}', "not an image model"),
        ('{"model_type": "llava"}', "not an image model"),
        ('{"model_type": "whisper"}', "not an image model"),
        ('{"model_type": "detr"}', "an encoder and decoder"),
        ('{"model_type": "later"}', "model_type is 'later'"),
        ('{"architecture": "later"}', "timm .* does not have"),
        ('{"model_type": "vit", "quantization_config": {"bits": 4}}', "quantised"),
        ('{"model_type": "vit"}', "how to prepare pictures"),
        ("[]", "cannot read the config.json"),
        ("{", "cannot read the config.json"),
    ],
)
def test_other_models_are_refused_by_their_config(config, message, tmp_path):
    (tmp_path / "config.json").write_text(config)
    assert_refused(message, tmp_path)


def test_bad_arguments(vit):
    assert_refused("has no config.json", vit.parent)
    assert_refused("is a file; give the folder", vit / "model.safetensors")
    assert_refused("is not a folder", vit / "absent")
    assert_refused("is not a folder", "ViT-B-32")
    assert_refused("a name or a folder", "")
    assert_refused("is not on this machine and could not be downloaded", "nobody/nothing")
    assert_refused("pooling must be", vit, pooling="max")
    assert_refused("cannot use the device", vit, "abacus")
    with pytest.raises(EncoderError, match="dinov2 encoder cannot encode text"):
        Dinov2Encoder(vit).encode_text(["Paris"])


def test_only_what_is_needed_is_downloaded_and_only_once(tmp_path, monkeypatch):
    hub, cache, fetched = tmp_path / "hub", tmp_path / "cache", []
    save(hub, "vit", max_shard_size="8KB")
    needed = sorted(file.name for file in hub.iterdir())
    (hub / "own.py").touch()
    cache.mkdir()

    class Absent(errors.RemoteEntryNotFoundError):
        def __init__(self):
            pass

    def download(_, name):
        if not (hub / name).exists():
            raise Absent if hub.exists() else ConnectionError
        fetched.append(name)
        return shutil.copy(hub / name, cache)

    def cached(_, name):
        return str(cache / name) if (cache / name).exists() else None

    monkeypatch.setattr("huggingface_hub.get_hf_file_metadata", lambda *_, **__: hub.stat())
    monkeypatch.setattr("huggingface_hub.hf_hub_download", download)
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", cached)
    first = Dinov2Encoder("someone/model")
    assert sorted(fetched) == needed
    shutil.rmtree(hub)
    assert make_encoder("dinov2", **first.settings).identity == first.identity
