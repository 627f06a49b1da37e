"""Checking the model against the data."""
