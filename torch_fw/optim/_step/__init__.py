"""A step by `update`, and what every path shares with it: options, state and idle entries."""
