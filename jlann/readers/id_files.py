"""Reads files that hold only ids."""

import os

import numpy as np

from jlann.readers.binary.numpy_files import NPY_MARK, map_npy
from jlann.readers.id_values import from_array, mended_in, typed
from jlann.readers.source import Text, open_source


def read_ids(path: str | os.PathLike[str], encoding: str | None = None) -> np.ndarray:
    """Read a 1-D `.npy` array of ids, or text with one id on each line that is not empty."""
    with open_source(path) as source:
        if source.head.startswith(NPY_MARK):
            return from_array(source.name, map_npy(source.name, source.as_file()))
        text = Text(source, encoding)
        return typed(mended_in(text, [line for line in text if line.strip(" \t")]))
