"""A model's settings, and the structure that they give to a data set."""
