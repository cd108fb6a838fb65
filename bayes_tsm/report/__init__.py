"""Figures and the HTML report. None of them calls a model, and none touches pyplot's global state."""

from bayes_tsm.report.design_space import plot_design_space
from bayes_tsm.report.figures import plot_convergence, plot_importance, plot_leave_one_out
from bayes_tsm.report.page import write_report

__all__ = ["plot_convergence", "plot_design_space", "plot_importance", "plot_leave_one_out", "write_report"]
