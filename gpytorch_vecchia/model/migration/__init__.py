"""Opens what earlier releases saved, by converting it once, on loading, to today's layout.

Several layers use it, so this file imports nothing.
"""
