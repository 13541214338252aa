"""Setting up a trial in short steps: a module for each step, and `draft`, which joins them."""
