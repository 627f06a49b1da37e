"""What only some models have."""
