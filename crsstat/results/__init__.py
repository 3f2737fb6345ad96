"""The result, the frontier, the checks, and saving them."""
