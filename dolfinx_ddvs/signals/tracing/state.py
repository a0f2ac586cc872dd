"""Whether calling a user's function changes anything that it can read."""

from __future__ import annotations

import operator
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from dolfinx_ddvs.signals.tracing.stand_ins import LIBRARIES, names_in

DEPTH, ITEMS = 8, 2000
"""Objects are searched so deep, and containers so far: a longer one is a table, or a log."""
_SCALARS = (float, int, str, bytes, np.generic, type(None))
_ABSENT = object()


class State:
    """The attributes, closures, globals and containers that ``function`` can reach, as they are
    now. Libraries keep caches of their own, so only the user's code is searched."""

    def __init__(self, function: Callable[..., Any]) -> None:
        inner = getattr(function, "func", function)
        self._home = str(getattr(inner, "__module__", "")).partition(".")[0]
        self._views: list[tuple[str, Callable[[], list[Any]], list[Any]]] = []
        self.changed = ""
        """The name of what `compare` has found to differ."""
        left, seen = deque([("it", function, 0)]), {}
        while left:
            name, thing, depth = left.popleft()
            if id(thing) not in seen and depth <= DEPTH:
                seen[id(thing)] = thing
                for label, view in self._views_of(name, thing):
                    self._views.append((label, view, items := view()))
                    left += ((label, x, depth + 1) for x in items if not isinstance(x, _SCALARS))

    def compare(self) -> None:
        for name, view, before in () if self.changed else self._views:
            now = view()
            if len(now) != len(before) or not (
                all(map(operator.is_, now, before)) or all(map(_same, now, before))
            ):
                self.changed = name
                return

    def _views_of(self, name: str, thing: Any) -> Iterator[tuple[str, Callable[[], list[Any]]]]:
        """Named functions that each list some of what ``thing`` holds."""
        if isinstance(thing, list | tuple | set | deque):
            yield name, lambda: [len(thing), *islice(thing, ITEMS)]
        elif isinstance(thing, dict):
            yield name, lambda: [len(thing), *islice(thing.values(), ITEMS)]
        elif isinstance(thing, np.ndarray):
            yield name, lambda: [thing.flat[:ITEMS].tobytes()]
        elif isinstance(thing, partial):
            yield "an argument", lambda: [thing.func, thing.args, thing.keywords]
        elif isinstance(thing, MethodType):
            yield name, lambda: [thing.__func__, thing.__self__]
        elif isinstance(thing, np.vectorize):
            yield name, lambda: [thing.pyfunc]
        elif hasattr(type(thing), "cache_info"):
            yield name, lambda: [thing.__wrapped__]
        elif isinstance(thing, FunctionType):
            if self._is_users(thing.__module__):
                yield from _variables(thing)
        elif isinstance(thing, ModuleType):
            if self._is_users(thing.__name__):
                yield thing.__name__, lambda: _attributes(thing)
        elif isinstance(thing, type):
            if self._is_users(thing.__module__):
                yield thing.__name__, lambda: [*vars(thing).values(), *thing.__bases__]
        elif isinstance(thing, SimpleNamespace) or self._is_users(type(thing).__module__):
            yield f"a {type(thing).__name__}", lambda: [type(thing), *_attributes(thing)]

    def _is_users(self, module: str | None) -> bool:
        package = str(module).partition(".")[0]
        if package in (*LIBRARIES, *sys.stdlib_module_names, "dolfinx_ddvs"):
            return False
        path = getattr(sys.modules.get(str(module)), "__file__", None) or ""
        return package == self._home or not any(
            each in path for each in ("site-packages", "dist-packages")
        )


def _variables(function: FunctionType) -> Iterator[tuple[str, Callable[[], list[Any]]]]:
    def content(cell: Any) -> list[Any]:
        with suppress(ValueError):  # a cell that is still empty
            return [cell.cell_contents]
        return []

    def in_scope(name: str) -> list[Any]:
        return [function.__globals__.get(name, _ABSENT)]

    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        yield repr(name), partial(content, cell)
    for name in sorted(names_in(code)):
        yield repr(name), partial(in_scope, name)
    yield (
        f"what {function.__name__} keeps",
        lambda: [function.__defaults__, function.__kwdefaults__, vars(function)],
    )


def _attributes(thing: Any) -> list[Any]:
    """A cached property or a module's record of warnings is filled at first use, and is none."""
    kind = type(thing)
    slots = (name for each in kind.__mro__ for name in getattr(each, "__slots__", ()))
    return [
        value
        for name, value in list(getattr(thing, "__dict__", {}).items())
        if not (name.startswith("__") or isinstance(getattr(kind, name, None), cached_property))
    ] + [getattr(thing, name, _ABSENT) for name in slots if not name.startswith("__")]


def _same(now: Any, before: Any) -> bool:
    return now is before or (
        isinstance(now, _SCALARS) and isinstance(before, _SCALARS) and bool(now == before)
    )
