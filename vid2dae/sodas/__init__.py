"""Sparse discovery of differential-algebraic equations, after Jayadharan et al. (arXiv 2503.05993)."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vid2dae.expr.terms import ONE, Term, cos, sin, variable
    from vid2dae.sodas.estimators import AlgebraicFinder, DynamicsFinder
    from vid2dae.sodas.library import couplings, custom, polynomials, products, trigonometric
    from vid2dae.sodas.relation import Relation

# Loaded on first use, so that importing one small module does not import scikit-learn.
_HOMES = {
    "sodas.estimators": ("AlgebraicFinder", "DynamicsFinder"),
    "sodas.library": ("couplings", "custom", "polynomials", "products", "trigonometric"),
    "sodas.relation": ("Relation",),
    "expr.terms": ("ONE", "Term", "cos", "sin", "variable"),
}

__all__ = [
    "ONE",
    "AlgebraicFinder",
    "DynamicsFinder",
    "Relation",
    "Term",
    "cos",
    "couplings",
    "custom",
    "polynomials",
    "products",
    "sin",
    "trigonometric",
    "variable",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"vid2dae.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
