"""Turns texts into vectors with FastEmbed, which runs a model on the CPU and needs no PyTorch."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from jlann.engine.state.text.tokens import MAX_TEXT_LENGTH
from jlann.errors import require
from jlann.integrations import text_settings as settings
from jlann.progress import report

# Small (90 MB), openly licensed, needs no prefix on queries, and is what many stores default to.
DEFAULT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_DEFAULT_EXPORT = "Xenova/all-MiniLM-L6-v2"  # its weights in ONNX, at full precision
_ONNX_FILES = "onnx/model.onnx", "model.onnx"
_DEFAULT_LENGTH = 256  # tokens, as the original states and the export does not
_WORD = re.compile(r"\s*\S{1,20}|\s+")  # or a short run, in a script that has no spaces
_RIDGE = 0.1  # of the pooling of pieces; at 1, a topic that fills most of a text drowns the rest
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
            "check its name and the network, or give a folder as the model"
        ) from error
    report(f"Fetching {name}", 1, 1)
    return folder


def _first_in(folder: Path, files: Sequence[str]) -> str | None:
    return next((file for file in files if (folder / file).is_file()), None)


def _register(fastembed: Any, name: str, folder: Path, pooling: str) -> str:
    """Describe a model that FastEmbed does not list."""
    from fastembed.common.model_description import ModelSource, PoolingType

    known_as, file = f"{folder} {pooling}", _first_in(folder, _ONNX_FILES)
    with suppress(ValueError):  # registered before
        fastembed.TextEmbedding.add_custom_model(
            known_as, PoolingType[pooling], True, ModelSource(hf=name), dim=0, model_file=file
        )
    return known_as


def _near_all(vectors: np.ndarray) -> np.ndarray:
    """A vector that is about equally like each of these, where their mean would follow the many.

    This is generalised max pooling (Murray and Perronnin, 2014).
    """
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-12)
    pooled = np.linalg.solve(units.T @ units + _RIDGE * np.eye(units.shape[1]), units.sum(axis=0))
    return pooled * np.linalg.norm(vectors, axis=1).mean() / (np.linalg.norm(pooled) or 1)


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
            self._prompts, length = settings.prompts_of(name, folder), settings.length_of(folder)
            if facts:
                if ": necessary" in facts["description"] and not any(self._prompts):
                    raise ValueError("it needs a prompt on its texts, and does not say which")
                known_as, said = name, re.search(r"(\d+) input tokens", facts["description"])
                length = min(int(said[1]), length or 2**31) if said else length
            elif not _first_in(folder, _ONNX_FILES):
                raise ValueError(f"it has no {_ONNX_FILES[0]}")
            else:
                pooling = "MEAN" if is_default else settings.pooling_of(folder, any(self._prompts))
                known_as = _register(fastembed, name, folder, pooling)
            self._model = fastembed.TextEmbedding(
                known_as, threads=threads, specific_model_path=str(folder)
            )
            own = self._model.model.tokenizer
            self._length = _DEFAULT_LENGTH if is_default else length or own.truncation["max_length"]
            own.enable_truncation(self._length)  # FastEmbed may have chosen a shorter one
            self._tokenizer = copy(own)
        except Exception as error:  # ONNX Runtime's and the tokenizer's own
            raise ValueError(f"cannot use the model {name!r}: {error}") from error
        self._tokenizer.no_truncation()
        self._tokenizer.no_padding()
        self._is_lower = settings.stated(folder, "sentence_bert_config.json").get("do_lower_case")
        self._width = len(next(iter(self._model.query_embed(["width"]))))

    def _size(self, text: str, is_whole: bool = True) -> int:
        return len(self._tokenizer.encode(text, add_special_tokens=is_whole).ids)

    def pieces(self, text: str, prompt: str = "") -> list[str]:
        """As few as the model can read whole, of about one size, each after the prompt."""
        if len(text) > MAX_TEXT_LENGTH:
            raise ValueError(
                f"a text to embed is limited to {MAX_TEXT_LENGTH:,} characters; got {len(text):,}"
            )
        text = text.encode(errors="replace").decode()
        text = text.lower() if self._is_lower else text
        if self._size(prompt + text) <= self._length:
            return [prompt + text]
        # Each word is counted alone, since from 1.0 a tokenizer does not say where its tokens lie.
        words = _WORD.findall(text)
        sizes = {word: self._size(word, False) for word in set(words)}
        ends = np.cumsum([sizes[word] for word in words])
        room = max(self._length - self._size(prompt) - max(sizes.values()), self._length // 8, 1)
        count = max(-(-ends[-1] // room), 1)
        cuts = sorted({0, *ends.searchsorted(np.arange(1, count) * ends[-1] / count)})
        return [prompt + "".join(words[start:stop]) for start, stop in zip(cuts, [*cuts[1:], None])]

    def _embedded(self, texts: Sequence[str], prompt: str, embed: Any) -> np.ndarray:
        """A row for each. A blank text gets zeros, which are like nothing under cosine."""
        own = [self.pieces(text, prompt) if text.strip() else [] for text in texts]
        # Longest first, so that a batch pads little and the time left is not understated.
        pieces = sorted(dict.fromkeys(piece for some in own for piece in some), key=len)[::-1]
        made: dict[str, np.ndarray] = {}
        for start in range(0, len(pieces), _BATCH):
            batch = pieces[start : start + _BATCH]
            made.update(zip(batch, embed(batch)))
            if len(pieces) > _BATCH:
                report("Embedding", len(made), len(pieces))
        vectors = np.zeros((len(texts), self._width), np.float32)
        for vector, some in zip(vectors, own):
            if some:
                rows = np.array([made[piece] for piece in some], np.float32)
                vector[:] = _near_all(rows) if len(some) > 1 else rows[0]
        return vectors

    def of_queries(self, queries: Sequence[str]) -> np.ndarray:
        return self._embedded(queries, self._prompts[0], self._model.query_embed)

    def of_documents(self, documents: Sequence[str]) -> np.ndarray:
        return self._embedded(documents, self._prompts[1], self._model.passage_embed)
