"""Recognising tables and reading them into one time-series type."""

from vid2dae.tables.export import write_csv
from vid2dae.tables.reading import Reading, load, read

__all__ = ["Reading", "load", "read", "write_csv"]
