"""The named corpora, built on first use and cached outside the checkout."""

import gzip
import os
import tarfile
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jlann.errors import require

HELD_OUT = 1000
FASHION_LOCAL = Path("/usr/share/datasets/fashion-mnist")
FASHION_URL = "https://github.com/zalandoresearch/fashion-mnist/raw/master/data/fashion"
WORDNET_LOCAL = Path("/usr/share/wordnet")
WORDNET_URL = "https://wordnetcode.princeton.edu/3.0/WNdb-3.0.tar.gz"
SENTENCE_MODEL = "Xenova/all-MiniLM-L6-v2"
TOKEN_MODEL = "FacebookAI/xlm-roberta-base"


class Corpus(NamedTuple):
    name: str
    vectors: np.ndarray
    queries: np.ndarray
    metric: str


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(os.environ.get("JLANN_CACHE") or Path(base) / "jlann")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _download(url: str) -> Path:
    path = cache_folder() / url.rpartition("/")[2]
    if not path.exists():
        partial = path.with_name(f"{path.name}.{os.getpid()}.part")
        urllib.request.urlretrieve(url, partial)
        partial.replace(path)
    return path


def hold_out(rows: np.ndarray, count: int = HELD_OUT) -> tuple[np.ndarray, np.ndarray]:
    """Split rows into vectors and `count` queries, the same way every time."""
    is_query = np.zeros(rows.shape[0], bool)
    is_query[np.random.default_rng(0).choice(rows.shape[0], count, replace=False)] = True
    return rows[~is_query], rows[is_query]


def read_images(path: Path) -> np.ndarray:
    """Read a gzipped IDX file of 28 × 28 images."""
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=16).reshape(-1, 784)


def _fashion() -> tuple[np.ndarray, np.ndarray]:
    def images(part: str) -> np.ndarray:
        name = f"{part}-images-idx3-ubyte.gz"
        local = FASHION_LOCAL / name
        return read_images(local if local.exists() else _download(f"{FASHION_URL}/{name}"))

    return images("train"), images("t10k")[:HELD_OUT]


def gloss_texts() -> list[str]:
    """WordNet's 117,659 definitions."""
    names = [f"data.{part}" for part in ("noun", "verb", "adj", "adv")]
    if WORDNET_LOCAL.joinpath(names[0]).exists():
        files = [(WORDNET_LOCAL / name).read_bytes() for name in names]
    else:
        with tarfile.open(_download(WORDNET_URL)) as archive:
            members = [archive.extractfile(f"dict/{name}") for name in names]
            files = [member.read() for member in members if member]
    lines = b"".join(files).decode("latin-1").splitlines()
    return [line.partition("|")[2].strip() for line in lines if not line.startswith(" ")]


def embed_sentences(texts: list[str]) -> np.ndarray:
    """Mean-pooled MiniLM embeddings."""
    fetch = require("huggingface_hub", "corpora").hf_hub_download
    tokenizer = require("tokenizers", "corpora").Tokenizer.from_file(
        fetch(SENTENCE_MODEL, "tokenizer.json")
    )
    if hasattr(tokenizer, "compile"):  # from tokenizers 1.0, only a compiled one encodes
        tokenizer = tokenizer.compile()
    model = require("onnxruntime", "corpora").InferenceSession(
        fetch(SENTENCE_MODEL, "onnx/model_quantized.onnx"), providers=["CPUExecutionProvider"]
    )
    vectors = np.empty((len(texts), 384), np.float32)
    by_length = np.argsort([len(text) for text in texts], kind="stable")  # so batches pad little
    for start in range(0, len(texts), 64):
        batch = by_length[start : start + 64]
        encoded = tokenizer.encode_batch([texts[row] for row in batch])
        tokens = np.array([item.ids for item in encoded], np.int64)
        mask = np.array([item.attention_mask for item in encoded], np.int64)
        longest = mask.sum(axis=1).max()  # the tokenizer pads or cuts every text to 128
        tokens, mask = tokens[:, :longest].copy(), mask[:, :longest].copy()
        inputs = {"input_ids": tokens, "attention_mask": mask, "token_type_ids": 0 * tokens}
        states = model.run(None, inputs)[0]
        vectors[batch] = np.einsum("btd,bt->bd", states, mask) / mask.sum(axis=1, keepdims=True)
    return vectors


def _glosses() -> tuple[np.ndarray, np.ndarray]:
    return hold_out(embed_sentences(gloss_texts()))


def _tokens() -> tuple[np.ndarray, np.ndarray]:
    path = require("huggingface_hub", "corpora").hf_hub_download(TOKEN_MODEL, "model.safetensors")
    with require("safetensors", "corpora").safe_open(path, "np") as weights:
        return hold_out(weights.get_tensor("roberta.embeddings.word_embeddings.weight"))


CORPORA: dict[str, tuple[Callable[[], tuple[np.ndarray, np.ndarray]], str]] = {
    "fashion": (_fashion, "l2"),
    "glosses": (_glosses, "cosine"),
    "tokens": (_tokens, "cosine"),
}


def load_corpus(name: str) -> Corpus:
    """Return a named corpus as float32, building it if the cache lacks it."""
    if name not in CORPORA:
        raise ValueError(f"unknown corpus {name!r}; choose from {', '.join(CORPORA)}")
    build, metric = CORPORA[name]
    paths = [cache_folder() / f"{name}-{part}.npy" for part in ("vectors", "queries")]
    if not all(path.exists() for path in paths):
        for path, rows in zip(paths, build()):
            partial = path.with_suffix(f".{os.getpid()}.npy")
            np.save(partial, rows)
            partial.replace(path)
    vectors, queries = (np.load(path).astype(np.float32, copy=False) for path in paths)
    return Corpus(name, vectors, queries, metric)
