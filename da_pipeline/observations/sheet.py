"""A table as its file has it, before its columns mean anything."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from da_pipeline.arrays import Floats, Texts
from da_pipeline.errors import InputError, listed

_BLANKS = ["", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "--", "m", "missing", "?"]


@dataclass(frozen=True)
class Sheet:
    origin: str
    frame: pd.DataFrame  # its index numbers the rows as the user would
    row_word: str = "row"
    attributes: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)
    decimal_comma: bool = False

    def place(self, column: str, row: int | None = None) -> str:
        line = "" if row is None else f", {self.row_word} {self.frame.index[row]}"
        return f"{self.origin}{line}, column '{column}'"

    def attribute(self, column: str, key: str) -> str | None:
        return str(self.attributes.get(column, {}).get(key, "")).strip() or None

    def holds_times(self, column: str) -> bool:
        series = self.frame[column]
        is_dates = getattr(series, "dtype", np.dtype(object)).kind == "M"
        return is_dates or " since " in (self.attribute(column, "units") or "")

    def texts(self, column: str) -> Texts:
        codes, distinct = pd.factorize(self.frame[column])
        words = [
            one.decode(errors="replace") if isinstance(one, bytes) else one for one in distinct
        ]
        return np.array([*(str(word).strip() for word in words), ""], object)[codes]

    def numbers(self, column: str) -> Floats:
        """NaN for blanks, and for stray words among numbers."""
        series = self.frame[column]
        if pd.api.types.is_numeric_dtype(series):
            return np.array(series.to_numpy(float, na_value=np.nan))
        texts = self.texts(column)
        codes, distinct = pd.factorize(texts)
        numbers = np.array([self._number(text) for text in distinct], float)[codes]
        self.check_readable(
            column, np.isnan(numbers), "a number", "Write plain numbers, as in -12.5."
        )
        return numbers

    def _number(self, text: str) -> float:
        try:
            plain = text.replace("−", "-").replace("_", "?")
            return float(plain.replace(",", ".") if self.decimal_comma else plain)
        except ValueError:
            return np.nan

    def check_readable(self, column: str, failed: np.ndarray, what: str, remedy: str) -> None:
        """A few bad cells cost their rows. Many mean that the column is being misread."""
        if not failed.any():
            return
        texts = self.texts(column)
        blank = failed & pd.Series(texts).str.lower().isin(_BLANKS).to_numpy()
        unreadable = np.flatnonzero(failed & ~blank)
        if len(unreadable) > 0.5 * (len(texts) - blank.sum()):
            first = unreadable[0]
            raise InputError(
                self.place(column, first), f"{texts[first]!r:.60} is not {what}", remedy
            )


def from_frame(frame: pd.DataFrame, origin: str) -> Sheet:
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("datetime")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    return Sheet(origin, frame.rename(columns=str).reset_index(drop=True))


def from_dataset(dataset: xr.Dataset, origin: str) -> Sheet:
    """A flat Dataset: columns along one dimension, and scalars that hold for every row."""
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    dims = {dim for variable in variables.values() for dim in variable.dims}
    if len(dims) > 1:
        raise InputError(
            origin,
            f"it is not a flat table: it has dimensions {listed(sorted(map(str, dims)))}",
            "Put every observation along one dimension, as `Dataset.to_dataframe` does.",
        )
    rows = dataset.sizes[dims.pop()] if dims else 1
    columns = {name: np.broadcast_to(variable.values, rows) for name, variable in variables.items()}
    attributes = {name: {**one.encoding, **one.attrs} for name, one in variables.items()}
    return Sheet(origin, pd.DataFrame(columns), attributes=attributes)
