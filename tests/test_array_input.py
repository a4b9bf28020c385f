"""Vectors as models and data frames hand them over."""

import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jlann.checks import as_matrix

ROWS = np.arange(12, dtype="f4").reshape(4, 3) / 4


class Tensor:
    """Like a PyTorch tensor, it gives NumPy neither bfloat16 nor values that track gradients."""

    def __init__(self, values, dtype="torch.bfloat16", tracks_gradients=True):
        self.values, self.dtype, self.tracks_gradients = values, dtype, tracks_gradients
        self.ndim = values.ndim

    def detach(self):
        return Tensor(self.values, self.dtype, False)

    def float(self):
        return Tensor(self.values, "torch.float32", self.tracks_gradients)

    def __array__(self, dtype=None, copy=None):
        assert self.dtype == "torch.float32" and not self.tracks_gradients
        return self.values


@pytest.mark.parametrize(
    "values",
    [
        list(map(Tensor, ROWS)),
        ROWS.astype(ml_dtypes.bfloat16),
        list(ROWS.astype(ml_dtypes.bfloat16)),
        pd.DataFrame({"embedding": list(ROWS)}),
        pd.Series(ROWS.tolist(), index=[9, 8, 7, 6]),
        pl.DataFrame({"embedding": ROWS.tolist()}),
        pl.DataFrame({"embedding": ROWS}),
        pl.Series(ROWS.tolist()),
        pa.table({"embedding": ROWS.tolist()}),
    ],
    ids=range(9),
)
def test_rows_come_through(values):
    assert as_matrix(values, "vectors", 3)[0].tolist() == ROWS.tolist()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_column_of_no_vectors_fits_any_width(frame):
    assert as_matrix(frame({"embedding": ROWS.tolist()})[:0], "vectors", 3)[0].shape == (0, 3)


@pytest.mark.parametrize("wrap", [list, pd.Series, lambda rows: pd.DataFrame({"v": rows})])
@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize("bad", [None, np.nan, [1.0, 2.0], []])
def test_a_missing_or_short_row_is_named(wrap, row, bad):
    rows = list(ROWS)
    rows[row] = bad
    with pytest.raises(ValueError, match=f"row {row} "):
        as_matrix(wrap(rows), "vectors", 3)
