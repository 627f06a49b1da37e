"""Scores, association, curves, residuals and checks, each written once over draws of the coefficients."""
