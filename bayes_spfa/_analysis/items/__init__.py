"""Describing and judging items."""
