"""Mixers inside models of transformers. The truth is each sequence run alone, without a cache."""

import copy
import json

import numpy as np
import pytest
import torch
import transformers as tf
from peft import LoraConfig, PeftModel, get_peft_model
from torch.testing import assert_close

from laplace_nn import hf

NEAR = {"atol": 2e-4, "rtol": 0}
SIZES = {"vocab_size": 50, "hidden_size": 32, "num_hidden_layers": 3, "num_attention_heads": 2}
SIZES |= {"pad_token_id": 0, "bos_token_id": None, "eos_token_id": None, "initializer_range": 0.2}
LLAMA = {"intermediate_size": 32, "num_key_value_heads": 1}
CONFIGS = {
    "gpt2": lambda: tf.GPT2Config(**SIZES, resid_pdrop=0, attn_pdrop=0, embd_pdrop=0),
    "llama": lambda: tf.LlamaConfig(**SIZES, **LLAMA),
    "mistral": lambda: tf.MistralConfig(**SIZES, **LLAMA, sliding_window=4),
    "neox": lambda: tf.GPTNeoXConfig(**SIZES, intermediate_size=32),
}
TOKENS = torch.randint(1, 50, (2, 9), generator=torch.Generator().manual_seed(0))


def build(family="gpt2", layers=(0, 2)):
    model = tf.AutoModelForCausalLM.from_config(CONFIGS[family]()).eval()
    return hf.replace_attention(model, layers, reach=64, key_size=4)


@pytest.fixture(params=["gpt2", "llama"])
def model(request):
    return build(request.param)


def generate(model, tokens, **settings):
    torch.manual_seed(1)
    shown = {"return_dict_in_generate": True, "output_logits": True, "max_new_tokens": 5}
    result = model.generate(tokens, attention_mask=tokens != 0, **shown, **settings)
    return result.sequences[:, -5:], torch.stack(result.logits, 1)


@pytest.mark.parametrize("family", CONFIGS)
@pytest.mark.parametrize("layers", [None, [0], [1, -1]])
def test_generation_is_the_same_with_a_cache_and_with_left_padding(family, layers):
    model, padded = build(family, layers), TOKENS.clone()
    padded[1, :4] = 0
    for settings in ({}, {"do_sample": True, "num_return_sequences": 2}, {"num_beams": 3}):
        cached, whole = (
            generate(model, padded, use_cache=use, **settings) for use in (True, False)
        )
        assert_close(cached, whole, **NEAR)
    assert_close(generate(model, padded)[1][1:], generate(model, padded[1:, 4:])[1], **NEAR)


def test_packed_documents_do_not_see_each_other(model):
    positions = torch.arange(9).repeat(2)[None]
    packed = model(TOKENS.view(1, -1), position_ids=positions).logits
    assert_close(packed.view(2, 9, -1), model(TOKENS).logits, **NEAR)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_gives_the_same_gradients_after_another_forward_pass(model, reentrant):
    mask = torch.arange(9) >= torch.tensor([[0], [3]])
    other = copy.deepcopy(model)
    other.gradient_checkpointing_enable({"use_reentrant": reentrant})
    for each in (model.train(), other.train()):
        loss = each(
            TOKENS, attention_mask=mask, labels=TOKENS.where(mask.roll(1, 1) & mask, -100)
        ).loss
        (loss + each(TOKENS[:, :5], labels=TOKENS[:, :5]).loss).backward()
    assert_close(*([w.grad for w in each.parameters()] for each in (model, other)), **NEAR)


def test_trainer_trains_it_and_its_checkpoint_loads(model, tmp_path):
    settings = {"max_steps": 8, "learning_rate": 0.01, "use_cpu": True, "report_to": []}
    arguments = tf.TrainingArguments(str(tmp_path), save_steps=8, disable_tqdm=True, **settings)
    before, rows = (
        model(TOKENS, labels=TOKENS).loss,
        [{"input_ids": t, "labels": t} for t in TOKENS],
    )
    trainer = tf.Trainer(model, arguments, train_dataset=rows, eval_dataset=rows)
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < before / 2
    loaded = hf.load(tmp_path / "checkpoint-8")
    assert type(loaded) is type(model)
    assert_close(generate(loaded, TOKENS), generate(model.eval(), TOKENS), atol=0, rtol=0)


def test_bfloat16_before_or_after(model, tmp_path):
    exact = model(TOKENS).logits
    model.save_pretrained(tmp_path)
    half = hf.load(tmp_path, dtype=torch.bfloat16)
    assert (half(TOKENS).logits - exact).norm() < 0.1 * exact.norm()
    hf.replace_attention(half)(TOKENS, labels=TOKENS).loss.backward()
    assert all(weight.grad.dtype == torch.bfloat16 for weight in half.parameters())
    assert generate(half, TOKENS)[1].isfinite().all()


@pytest.mark.parametrize(
    "settings", [{"target_modules": ["in_proj", "out_proj"]}, {"modules_to_save": ["mixer"]}]
)
def test_lora(settings, tmp_path):
    model = build("llama")
    model.save_pretrained(tmp_path / "base")
    before, tuned = (
        generate(model, TOKENS)[1],
        get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", **settings)),
    )
    tuned(TOKENS, labels=TOKENS).loss.backward()
    torch.optim.SGD([w for w in tuned.parameters() if w.requires_grad], 0.1).step()
    after = generate(tuned.eval(), TOKENS)
    assert not torch.allclose(after[1], before, **NEAR)
    assert_close(after, generate(tuned, TOKENS, use_cache=False), **NEAR)
    tuned.save_pretrained(tmp_path / "adapter")
    again = PeftModel.from_pretrained(hf.load(tmp_path / "base"), tmp_path / "adapter")
    assert_close(generate(again, TOKENS), after, **NEAR)
    tuned.merge_and_unload().save_pretrained(tmp_path / "merged")
    assert_close(generate(hf.load(tmp_path / "merged"), TOKENS), after, **NEAR)


def test_what_cannot_work_is_refused(model, tmp_path):
    with pytest.raises(ValueError, match=r"rolled back|cropped"):
        generate(model, TOKENS[:1].repeat(1, 3), prompt_lookup_num_tokens=3, eos_token_id=0)
    with pytest.raises(ValueError, match="rolled back"):
        next(filter(lambda v: isinstance(v, tf.Cache), model(TOKENS).values())).crop(-1)
    with pytest.raises(ValueError, match="StaticCache"):
        generate(model, TOKENS, cache_implementation="static")
    with pytest.raises(ValueError, match="no mask of pairs"):
        model(TOKENS, attention_mask=torch.ones(2, 1, 9, 9))
    with pytest.raises(ValueError, match="0 to 2"):
        hf.replace_attention(model, [3])
    model.save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    config["laplace_nn"]["layers"]["1"] = {}
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(ValueError, match="lacks weights"):
        hf.load(tmp_path)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tf.ViTModel(tf.ViTConfig(**SIZES, image_size=16, intermediate_size=8)),
        lambda: tf.BertModel(tf.BertConfig(**SIZES, intermediate_size=8)),
        lambda: tf.T5Model(tf.T5Config(vocab_size=9, d_model=8, d_ff=8, num_layers=1)),
    ],
)
def test_an_encoder_is_refused(make):
    with pytest.raises(ValueError, match="encoder"):
        hf.replace_attention(make())


def test_a_failure_leaves_the_model_as_it_was():
    model = tf.AutoModelForCausalLM.from_config(CONFIGS["gpt2"]()).eval()
    before = model(TOKENS).logits
    with pytest.raises(ValueError, match="key_size"):
        hf.replace_attention(model, key_size=0)
    assert torch.equal(model(TOKENS).logits, before) and not hasattr(model.config, "laplace_nn")


def test_settings_from_numpy_can_be_saved(tmp_path):
    model = build(layers=[0])
    hf.replace_attention(model, np.array([1]), reach=np.int64(64), heads=np.int64(2))
    model.save_pretrained(tmp_path)
    assert_close(hf.load(tmp_path)(TOKENS).logits, model(TOKENS).logits)


def test_a_causal_model_of_another_build_is_not_called_an_encoder():
    with pytest.raises(ValueError, match="marked is_causal"):
        hf.replace_attention(tf.BloomForCausalLM(tf.BloomConfig(**SIZES)))
