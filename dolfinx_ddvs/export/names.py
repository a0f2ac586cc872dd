"""Users' names, made safe for a format and kept apart in it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

LONGEST_IDENTIFIER = 48
"""MATLAB, C and SPICE all read 63 characters, which leaves room for a prefix and a number."""


def identifier(name: str, fallback: str) -> str:
    """ASCII letters, digits and underscores, from a letter on. ``fallback`` supplies that."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    text = re.sub(r"[^A-Za-z0-9_]+", "_", bare).strip("_")[:LONGEST_IDENTIFIER]
    return text if text[:1].isalpha() else f"{fallback}_{text}".rstrip("_")


def one_line(name: str) -> str:
    """The name, with an underscore for each control character and each that XML cannot hold."""
    return re.sub("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]", "_", name) or "_"


def distinct(
    names: Sequence[str],
    safe: Callable[[str], str] = str,
    reserved: Iterable[str] = (),
    key: Callable[[str], str] = str,
) -> list[str]:
    """The ``safe`` form of each name, with ``_2``, ``_3``, ... where their ``key`` would collide.

    A name that is safe as it stands is served first, so that no other's new name displaces it.
    """
    taken = set(map(key, reserved))
    chosen: dict[int, str] = {}
    for place, name in enumerate(names):
        if safe(name) == name and key(name) not in taken:
            chosen[place] = name
            taken.add(key(name))
    for place, name in enumerate(names):
        if place not in chosen:
            text, count = safe(name), 1
            while key(text) in taken:
                text = f"{safe(name)}_{(count := count + 1)}"
            chosen[place] = text
            taken.add(key(text))
    return [chosen[place] for place in range(len(names))]
