"""Turns texts into vectors with FastEmbed, which runs a model on the CPU and needs no PyTorch."""

import json
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jlann.errors import require
from jlann.progress import report

# Small (90 MB), openly licensed, needs no prefix on queries, and is what many stores default to.
DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_DEFAULT_EXPORT = "Xenova/all-MiniLM-L6-v2"  # its weights in ONNX, at full precision
_ONNX_FILES = "onnx/model.onnx", "model.onnx"
_POOLINGS = {"mean_tokens": "MEAN", "cls_token": "CLS", "lasttoken": "LAST_TOKEN"}
_MOST_CHARACTERS = 1 << 17  # past any model's reach, so the rest need not be cut into tokens
_BATCH = 32


def _fetch(name: str, repository: str, wanted: Sequence[str], more: Sequence[str] = ()) -> Path:
    """A folder with one of the `wanted` files. The network is used only if the cache lacks it."""
    # Not left to FastEmbed, which caches in the temp folder and retries for most of a minute.
    download = require("huggingface_hub", "text").snapshot_download
    files = ["*.json", "*.onnx_data", *wanted, *more]
    with suppress(Exception):
        folder = Path(download(repository, allow_patterns=files, local_files_only=True))
        needed = ("tokenizer.json", "tokenizer_config.json", *more)
        if _first_in(folder, wanted) and all((folder / file).exists() for file in needed):
            return folder
    report(f"Fetching {name}", 0, 0)
    try:
        with require("huggingface_hub.utils", "text").disable_progress_bars():
            folder = Path(download(repository, allow_patterns=files))
    except Exception as error:  # whatever its HTTP library raises
        cause = str(error.__cause__ or error).strip().splitlines()[:1]
        raise OSError(
            f"cannot fetch the model {name!r} from Hugging Face ({''.join(cause)[:160]}); "
            "check its name and the network, or give --model a folder"
        ) from error
    report(f"Fetching {name}", 1, 1)
    return folder


def _first_in(folder: Path, files: Sequence[str]) -> str | None:
    return next((file for file in files if (folder / file).is_file()), None)


def _settings(folder: Path, file: str) -> Any:
    return json.loads((folder / file).read_bytes()) if (folder / file).is_file() else {}


def _register(fastembed: Any, name: str, folder: Path, is_default: bool) -> str:
    """Describe a model that FastEmbed does not list, by its Sentence Transformers files."""
    from fastembed.common.model_description import ModelSource, PoolingType

    if (file := _first_in(folder, _ONNX_FILES)) is None:
        raise ValueError(f"it has no {_ONNX_FILES[0]}")
    if "Dense" in str(_settings(folder, "modules.json")):
        raise ValueError("it ends in a dense layer, which its ONNX file lacks")
    stated = _settings(folder, "1_Pooling/config.json")
    modes = [key.removeprefix("pooling_mode_") for key in stated if key.startswith("pooling_mode_")]
    modes = [mode for mode in modes if stated[f"pooling_mode_{mode}"]]
    if len(modes) > 1 or not set(modes) <= set(_POOLINGS):
        raise ValueError(f"it pools its tokens by {' and '.join(modes)}")
    if not modes and not is_default:
        message = f"the model {name!r} does not say how to pool its tokens, so their mean is taken"
        warnings.warn(message, stacklevel=1)
    pooling = PoolingType[_POOLINGS[modes[0]] if modes else "MEAN"]
    with suppress(ValueError):  # registered before
        fastembed.TextEmbedding.add_custom_model(
            str(folder), pooling, True, ModelSource(hf=name), dim=0, model_file=file
        )
    return str(folder)


def recorded_name(name: str) -> str:
    """The name by which a model is found again from any folder."""
    return os.path.abspath(name) if os.path.isdir(name) else name


class TextModel:
    """A model by its name in FastEmbed's list or on Hugging Face, or a folder that holds one."""

    def __init__(self, name: str, threads: int | None = None) -> None:
        fastembed = require("fastembed", "text")
        listed = {m["model"].lower(): m for m in fastembed.TextEmbedding.list_supported_models()}
        is_default = name.lower() in (DEFAULT_MODEL.lower(), _DEFAULT_EXPORT.lower())
        facts = None if is_default or os.path.isdir(name) else listed.get(name.lower())
        if os.path.isdir(name):
            folder = Path(name).absolute()
        elif os.path.isabs(name) or name.startswith("."):
            raise FileNotFoundError(f"cannot find the model's folder {name!r}")
        elif facts:
            files = [facts["model_file"]], facts["additional_files"]
            folder = _fetch(name, facts["sources"]["hf"], *files)
        else:
            folder = _fetch(name, _DEFAULT_EXPORT if is_default else name, _ONNX_FILES[:1])
        try:
            known_as = name if facts else _register(fastembed, name, folder, is_default)
            self._model = fastembed.TextEmbedding(
                known_as, threads=threads, specific_model_path=str(folder)
            )
            self._prompts = _settings(folder, "config_sentence_transformers.json").get("prompts")
        except Exception as error:  # ONNX Runtime's and the tokenizer's own
            raise ValueError(f"cannot use the model {name!r}: {error}") from error
        if facts and ": necessary" in facts["description"] and not self._prompts:
            message = f"the model {name!r} expects a prefix on its texts, and none is added"
            warnings.warn(message, stacklevel=1)

    def _prefixed(self, texts: Sequence[str], *roles: str) -> list[str]:
        prefix = next(filter(None, map((self._prompts or {}).get, roles)), "")
        return [
            prefix + text[:_MOST_CHARACTERS].encode(errors="replace").decode() for text in texts
        ]

    def of_queries(self, queries: Sequence[str]) -> np.ndarray:
        texts = self._prefixed(queries, "query")
        return np.array(list(self._model.query_embed(texts)), np.float32)

    def of_documents(self, documents: Sequence[str]) -> np.ndarray:
        """A row for each. A blank document gets zeros, which are like nothing under cosine."""
        texts = self._prefixed(documents, "document", "passage")
        vectors = np.zeros((len(texts), self.of_queries(["width"]).shape[1]), np.float32)
        # Longest first, so that a batch pads little and the time left is not understated.
        rows = [row for row, document in enumerate(documents) if document.strip()]
        rows.sort(key=lambda row: -len(texts[row]))
        for start in range(0, len(rows), _BATCH):
            report("Embedding", start, len(rows))
            batch = rows[start : start + _BATCH]
            vectors[batch] = list(self._model.passage_embed([texts[row] for row in batch]))
        report("Embedding", len(rows), len(rows))
        return vectors

    def too_long(self, documents: Sequence[str]) -> list[int]:
        """The rows of which the model reads only the start."""
        count = self._model.token_count
        most = count("a " * (_MOST_CHARACTERS // 2))
        texts = self._prefixed(documents, "document", "passage")
        return [row for row, text in enumerate(texts) if len(text) >= most <= count(text)]
