"""Stands for every module whose classes no longer exist, so that pickle can read what their instances held."""


class Retired:
    """It only holds an instance's attributes, until the object that it belongs to is converted."""

    probabilities = None  # A pickle of class probabilities looks up this method.


def __getattr__(name: str) -> type:
    if name.lstrip("_")[:1].isupper():
        return Retired
    raise AttributeError(name)
