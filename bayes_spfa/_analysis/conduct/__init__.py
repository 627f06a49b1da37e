"""Judging how persons took the test."""
