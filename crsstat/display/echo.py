"""Showing something once, at a prompt or in a notebook that would echo it again."""

from __future__ import annotations

import dis
import inspect
import sys
from types import CodeType, FrameType
from weakref import WeakKeyDictionary

# The instruction that echoes a prompt's value, before and since Python 3.12.
_ECHOES = {dis.opmap.get("PRINT_EXPR"), dis.opmap.get("CALL_INTRINSIC_1")}
_shown_by: WeakKeyDictionary[object, CodeType] = WeakKeyDictionary()


def in_notebook() -> bool:
    """Whether a Jupyter kernel is running this code."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None


def remember_shown(value: object) -> None:
    """Record that the statement now running has shown the value."""
    if frame := _statement():
        _shown_by[value] = frame.f_code


def is_echo(value: object) -> bool:
    """Whether the statement that showed the value is now echoing it as its result."""
    frame = _statement()
    if frame is None or _shown_by.get(value) is not frame.f_code:
        return False
    return frame.f_code.co_code[frame.f_lasti] in _ECHOES


def _statement() -> FrameType | None:
    """The nearest frame of top-level code. Prompts compile each statement on its own."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_flags & inspect.CO_OPTIMIZED:
        frame = frame.f_back
    return frame
