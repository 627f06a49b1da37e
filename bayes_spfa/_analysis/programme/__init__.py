"""Running a testing programme: totals, decisions and time limits."""
