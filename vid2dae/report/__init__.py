"""Showing a model: as text, as plots and as one HTML page."""

from vid2dae.report.motion import plot_fit, plot_phase, plot_residuals
from vid2dae.report.network import plot_network
from vid2dae.report.page import write_report
from vid2dae.report.scene import plot_track
from vid2dae.report.scheme import plot_scheme
from vid2dae.report.spectrum import plot_condition, plot_spectrum
from vid2dae.report.text import describe

__all__ = [
    "describe",
    "plot_condition",
    "plot_fit",
    "plot_network",
    "plot_phase",
    "plot_residuals",
    "plot_scheme",
    "plot_spectrum",
    "plot_track",
    "write_report",
]
