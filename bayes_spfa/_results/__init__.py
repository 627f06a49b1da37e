"""What a fit can tell: its draws, tables, curves and status, as labels around ``_analysis``."""

from bayes_spfa._results.fitted import Fitted

__all__ = ["Fitted"]
