"""Scoring persons."""
