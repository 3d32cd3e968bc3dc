"""The names, units and treatment labels under which a design's columns are shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bdtr.numerics.arrays import Columns, Floats


class Measure(NamedTuple):
    """A number shown as `offset + scale × value`, to one decimal."""

    name: str
    offset: float
    scale: float

    def show(self, values: Floats) -> Floats:
        return np.round(self.offset + self.scale * values, 1)

    def read(self, shown: Floats) -> Floats:
        return (shown - self.offset) / self.scale


class ArmLabels(NamedTuple):
    """A treatment shown as a label for each of its codes."""

    name: str
    labels: Mapping[int, str]

    def show(self, values: Floats) -> Floats:
        places = pd.Index(list(self.labels), dtype=float).get_indexer(pd.Index(values, dtype=float))
        return np.array([*self.labels.values(), None], dtype=object)[places]

    def read(self, shown: Floats) -> Floats:
        return pd.Series(shown).map({v: k for k, v in self.labels.items()}).to_numpy(float)


@dataclass(frozen=True)
class Presentation:
    """Translates between a design's columns and the user's table. Unlisted columns are as is."""

    columns: Mapping[str, Measure | ArmLabels] = field(default_factory=dict)

    def name(self, column: str) -> str:
        return self.columns[column].name if column in self.columns else column

    def show(self, column: str, values: Floats) -> Floats:
        return self.columns[column].show(values) if column in self.columns else values

    def units(self, column: str) -> tuple[float, float]:
        """The offset and scale of a numeric column."""
        shown = self.columns.get(column)
        return (shown.offset, shown.scale) if isinstance(shown, Measure) else (0.0, 1.0)

    def to_frame(self, columns: Columns, size: int) -> pd.DataFrame:
        shown = {self.name(name): self.show(name, values) for name, values in columns.items()}
        return pd.DataFrame({"patient": np.arange(1, size + 1), **shown})

    def to_columns(self, frame: pd.DataFrame) -> Columns:
        inner = {shown.name: name for name, shown in self.columns.items()}
        names = {label: inner.get(label, label) for label in frame.columns}
        return {name: self._read(name, frame[label]) for label, name in names.items()}

    def _read(self, column: str, cells: pd.Series) -> Floats:
        shown = self.columns.get(column)
        if pd.api.types.is_numeric_dtype(cells):
            return cells.to_numpy() if shown is None else shown.read(cells.to_numpy())
        # Each distinct text is read once.
        places, distinct = cells.factorize(use_na_sentinel=False)
        texts = distinct.to_numpy(object)
        return (texts if shown is None else shown.read(texts))[places]
