"""The result: its file, its SymPy and LaTeX forms, and its simulation."""

from vid2dae.model.model import Model

__all__ = ["Model"]
