"""Grids whose voltages move: AC power flow, algebraic loads, and machines behind their stators."""
