"""Describing populations and their groups, with a survey's errors."""
