"""Ordering, neighbour search and graph tables. These run on the host whatever the model's device."""
