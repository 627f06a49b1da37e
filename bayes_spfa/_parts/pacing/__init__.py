"""The second factor of the times: on which items a person spends them."""
