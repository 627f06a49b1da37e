"""The HTML report: one file that needs nothing else to be read."""

from bayes_spfa._report.page import write_report

__all__ = ["write_report"]
