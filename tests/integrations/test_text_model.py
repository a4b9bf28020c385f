"""A model's stated settings are kept to. The last tests need the default model."""

import json
import shutil

import numpy as np
import pytest

from jlann.integrations import text_model as model
from jlann.integrations import text_settings as settings

POOLING = "1_Pooling/config.json"


def folder_of(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(json.dumps(content))
    return folder


def step(kind, path=""):
    return {"type": f"sentence_transformers.models.{kind}", "path": path}


@pytest.mark.parametrize(
    ("files", "pooling"),
    [
        ({POOLING: {"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False}}, "CLS"),
        ({POOLING: {"pooling_mode_mean_tokens": True}}, "MEAN"),
        ({POOLING: {"pooling_mode_lasttoken": True, "include_prompt": False}}, "LAST_TOKEN"),
        ({POOLING: {"pooling_mode": "cls"}}, "CLS"),
        (
            {"modules.json": [step("Pooling", "p")], "p/config.json": {"pooling_mode": ["cls"]}},
            "CLS",
        ),
    ],
)
def test_pooling_is_read_in_every_spelling(tmp_path, files, pooling):
    assert settings.pooling_of(folder_of(tmp_path, files), True) == pooling


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({}, "does not say"),
        ({POOLING: {"pooling_mode": ["cls", "mean"]}}, "cls and mean"),
        ({POOLING: {"pooling_mode_mean_sqrt_len_tokens": True}}, "by mean_sqrt_len"),
        ({POOLING: {"pooling_mode": "mean", "include_prompt": False}}, "prompt"),
        ({"modules.json": [step("Pooling"), step("Dense")]}, "Dense"),
    ],
)
def test_what_cannot_be_done_as_stated_is_refused(tmp_path, files, cause):
    with pytest.raises(ValueError, match=cause):
        settings.pooling_of(folder_of(tmp_path, files), True)


def test_every_listed_model_that_needs_a_prompt_has_one(tmp_path):
    listed = pytest.importorskip("fastembed").TextEmbedding.list_supported_models()
    for each in (each for each in listed if each["description"]):  # other tests' models have none
        needs = "not necessary" not in each["description"]
        if "not so" not in each["description"] and "Document side" not in each["description"]:
            assert any(settings.prompts_of(each["model"], tmp_path)) == needs, each["model"]
    own = {"prompts": {"query": "Q ", "other": "O "}, "default_prompt_name": "other"}
    folder_of(tmp_path, {"config_sentence_transformers.json": own})
    assert settings.prompts_of("intfloat/e5-small-v2", tmp_path) == ("Q ", "O ")


@pytest.fixture(scope="module")
def default():
    pytest.importorskip("fastembed")
    try:
        return model.TextModel(model.DEFAULT_MODEL, 1)
    except OSError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("word", ["pear ", "unpronounceability ", "猫", "a.b", "pear" + " " * 90])
def test_pieces_are_the_whole_text_and_each_is_read_whole(default, word):
    for count in (254, 255, 1000):
        pieces = default.pieces(word * count)
        sizes = [len(default._tokenizer.encode(piece).ids) for piece in pieces]
        assert "".join(pieces) == word * count and 100 < min(sizes) <= max(sizes) <= 256
    assert len(default.pieces("pear " * 254)) == 1
    with pytest.raises(ValueError, match="1,000,000 characters"):
        default.of_documents([word * 1_000_001])


def test_a_folder_is_run_as_it_states(default, tmp_path):
    source = model._fetch("", model._DEFAULT_EXPORT, ["onnx/model.onnx"])
    for name in ("tokenizer.json", "onnx/model.onnx"):
        shutil.copy(source / name, tmp_path)
    files = {
        POOLING: {"pooling_mode": "mean"},
        "tokenizer_config.json": {"max_length": 20, "pad_token": "[PAD]"},
        "sentence_bert_config.json": {"max_seq_length": 64},
        "config_sentence_transformers.json": {"prompts": {"query": "find: "}},
    }
    own, text = model.TextModel(str(folder_of(tmp_path, files)), 1), "pear " * 30 + "fig " * 20
    np.testing.assert_allclose(
        own.of_queries([text]), default.of_queries([f"find: {text}"]), atol=1e-5
    )
    np.testing.assert_allclose(own.of_documents([text]), default.of_documents([text]), atol=1e-5)
    assert len(own.pieces(text * 2)) > 1
