"""An input that follows the outputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any


class Feedback:
    """An input's value, computed from the outputs at the same time.

    Args:
        law: Takes a mapping of all outputs and of the named ``signals`` to numbers, and returns
            one number. It is called many times and in any order, so it must keep no state.
        signals: Each is a number or a trace, as an input is.
    """

    def __init__(self, law: Callable[[Mapping[str, float]], float], **signals: Any) -> None:
        if not callable(law):
            raise TypeError(
                f"A Feedback's law must be a function such as lambda y: 2 * y['T'], not {law!r}."
            )
        self.law, self.signals = law, signals

    def __repr__(self) -> str:
        return f"Feedback({', '.join([getattr(self.law, '__name__', 'law'), *self.signals])})"
