"""Sparse discovery of differential-algebraic equations, after Jayadharan et al. (arXiv 2503.05993)."""
