"""Ready training runs. Everything here needs the `recipes` extra."""
