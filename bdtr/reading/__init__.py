"""From a file to a DataFrame."""

from bdtr.reading.files import read_table

__all__ = ["read_table"]
