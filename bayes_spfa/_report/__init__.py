"""The HTML report: one file that needs nothing else to be read."""

from bayes_spfa._report.page import report_html
from bayes_spfa._report.programme import Jobs

__all__ = ["Jobs", "report_html"]
