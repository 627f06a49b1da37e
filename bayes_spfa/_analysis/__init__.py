"""Plain array code behind the results, in a folder for each job of a user."""
