"""Options whose value is two numbers."""

from __future__ import annotations

import ast
import os
import re
from argparse import ArgumentTypeError
from collections.abc import Sequence
from typing import Any

_OPTIONS = ("--endpoints", "--moments", "--iterations")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def joined(words: Sequence[str]) -> list[str]:
    """`--moments -1 2` and `--moments -1,2` as `--moments=-1,2`, where argparse would see another option."""
    left, result = list(words), []
    while left:
        word = left.pop(0)
        if word in _OPTIONS and left and _NUMBER.match(left[0]):
            values = [left.pop(0)]
            second = left and _NUMBER.fullmatch(left[0]) and not os.path.exists(left[0])
            if second and _NUMBER.fullmatch(values[0]):
                values.append(left.pop(0))
            word = f"{word}={','.join(values)}"
        result.append(word)
    return result


def iterations(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})(?:(?:[-:,]|\.\.)(\d{1,9}))?", text)
    if match is None:
        raise ArgumentTypeError(f"{text!r} is not a range. Give the first and the last, such as 10:20")
    return int(match[1]), int(match[2] or match[1])


def endpoints(text: str) -> str | tuple[Any, ...]:
    return text if text[:1].isalpha() else _values(text, "-0.6,-0.4")


def moments(text: str) -> tuple[Any, ...]:
    return _values(text, "0.5,4.25")


def _values(text: str, example: str) -> tuple[Any, ...]:
    try:
        return tuple(ast.literal_eval(f"[{text}]"))
    except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
        remedy = f"Give numbers such as {example}, or matrices such as [[1,0],[0,1]]"
        raise ArgumentTypeError(f"{text!r} cannot be read. {remedy}") from None
