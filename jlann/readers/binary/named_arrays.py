"""Picks the vectors and the ids among the named arrays of an `.npz`, HDF5 or safetensors file."""

import posixpath
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from jlann.errors import FormatError
from jlann.readers.columns import ID_NAME, MAYBE_VECTOR_NAME, is_id_name, plain_name
from jlann.readers.id_values import a_repeat, from_array
from jlann.readers.reading import Options, listed, shown

_ID_NAMES = ("ids", "id", "keys", "words", "tokens", "vocab", "names")


def _all(shapes: Mapping[str, tuple[int, ...]]) -> str:
    return listed([f"{shown(key)} {shape}" for key, shape in shapes.items()]) or "no arrays"


def _named(name: str, shapes: Mapping[str, tuple[int, ...]], key: str) -> str:
    if key not in shapes:
        raise FormatError(f"{name} has no array {key!r}; it holds {_all(shapes)}")
    return key


def pick_vectors(name: str, shapes: Mapping[str, tuple[int, ...]], options: Options) -> str:
    if options.array is not None:
        return _named(name, shapes, options.array)
    matrices = [key for key, shape in shapes.items() if len(shape) == 2]
    for candidates in (
        list(shapes),
        matrices,
        [key for key in matrices if key in ("train", "vectors", "embeddings")],
        [key for key in matrices if MAYBE_VECTOR_NAME.fullmatch(plain_name(key))],
    ):
        if len(candidates) == 1:
            return candidates[0]
    raise FormatError(f"{name} holds {_all(shapes)}; name the vectors with --array")


def _key_of_ids(shapes: Mapping[str, tuple[int, ...]], vectors_key: str) -> str | None:
    """An array with a plain name for ids, in the vectors' own group or else at the top."""
    for group in (posixpath.dirname(vectors_key), ""):
        for wanted in _ID_NAMES:
            for key in shapes:
                if key.lower() == posixpath.join(group.lower(), wanted):
                    return key
    return None


def pick_ids(
    name: str,
    shapes: Mapping[str, tuple[int, ...]],
    options: Options,
    vectors_key: str,
    count: int,
    read: Callable[[str], np.ndarray],
) -> np.ndarray | None:
    if options.id_column is False or options.ids == "elsewhere":
        return None
    if options.id_column is not None:
        key: str | None = _named(name, shapes, options.id_column)
    else:
        key = _key_of_ids(shapes, vectors_key)
        if key and options.array is not None and shapes[key] != (count,):
            return None  # beside several matrices, ids of another length belong to another one
    if key is not None:
        if shapes[key] != (count,):
            raise FormatError(
                f"{name}: the ids in {key!r} have shape {shapes[key]}, "
                f"but there are {count} vectors"
            )
        return from_array(name, read(key))
    fitting = [k for k, shape in shapes.items() if shape == (count,) and k != vectors_key]
    likely = [key for key in fitting if ID_NAME.fullmatch(plain_name(key))]
    if len(likely) == 1:
        with suppress(FormatError):  # pickled, or not ids after all
            if a_repeat(ids := from_array(name, read(likely[0]))) is None:
                return ids
    if doubtful := [shown(key) for key in fitting if is_id_name(key.removesuffix("s"))]:
        message = f"{name}: {listed(doubtful)} is not read as the ids; --id-column names them"
        warnings.warn(message, stacklevel=2)
    return None
