"""Picks the vectors and the ids among the named arrays of an `.npz` or HDF5 file."""

from collections.abc import Mapping

from jlann.errors import FormatError
from jlann.readers.columns import VECTOR_NAME, plain_name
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
        [key for key in matrices if VECTOR_NAME.fullmatch(plain_name(key))],
    ):
        if len(candidates) == 1:
            return candidates[0]
    raise FormatError(f"{name} holds {_all(shapes)}; name the vectors with --array")


def pick_ids(
    name: str, shapes: Mapping[str, tuple[int, ...]], options: Options, count: int
) -> str | None:
    if options.id_column is False:
        return None
    if options.id_column is not None:
        key = _named(name, shapes, options.id_column)
    else:
        keys = [key for wanted in _ID_NAMES for key in shapes if key.lower() == wanted]
        # Beside several matrices, ids of another length belong to another matrix.
        if not keys or (options.array is not None and shapes[keys[0]] != (count,)):
            return None
        key = keys[0]
    if shapes[key] != (count,):
        raise FormatError(
            f"{name}: the ids in {key!r} have shape {shapes[key]}, but there are {count} vectors"
        )
    return key
