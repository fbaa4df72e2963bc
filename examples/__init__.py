"""Runnable examples. Start them from the root of the checkout, as `python -m examples.<name>`."""
