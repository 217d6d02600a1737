"""Showing a model: as text, as plots and as one HTML page."""

from vid2dae.report.text import describe

__all__ = ["describe"]
