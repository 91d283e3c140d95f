"""An accented letter can be encoded in two ways that look the same. Names are compared in one of them."""

from unicodedata import normalize


def canonical(name: str) -> str:
    return normalize("NFC", name)


def spellings(name: str) -> list[str]:
    """Under which it may be stored. Its own comes first: earlier releases let twins be made."""
    return list(dict.fromkeys((name, canonical(name), normalize("NFD", name))))


def to_store(name: str) -> str:
    """As it was given, unless that mixes the two ways."""
    return name if name == normalize("NFD", name) else canonical(name)
