"""A fit evaluated on some persons: what every analysis starts from."""
