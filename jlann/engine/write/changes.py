"""The writes that change rows, once they are checked. A bound index records these in its file."""

from typing import NamedTuple, TypeAlias

import numpy as np

from jlann.checks import Matrix
from jlann.engine.state.metadata import Values


class Addition(NamedTuple):
    matrix: Matrix
    ids: np.ndarray
    fields: dict[str, Values]
    are_fresh: bool = False  # the ids are known to be new
    may_replace: bool = True


class Removal(NamedTuple):
    rows: np.ndarray  # distinct


class Update(NamedTuple):
    rows: np.ndarray  # distinct
    fields: dict[str, Values]


Change: TypeAlias = Addition | Removal | Update
