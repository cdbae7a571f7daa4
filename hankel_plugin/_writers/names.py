"""Names from files, made harmless as HDF5 paths, column titles and file names."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

_LONGEST_PART = 80  # bytes of a file name


def escaped(name: str, special: str = "") -> str:
    """`name` with %, `special` and unprintable characters percent-encoded; `unquote` undoes it."""
    return "".join(_encoded(c) if c == "%" or c in special or not c.isprintable() else c for c in name)


def _encoded(character: str) -> str:
    if character.isascii():
        return f"%{ord(character):02X}"
    return quote(character, errors="surrogateescape" if "\udc80" <= character <= "\udcff" else "replace")


def link_name(name: str) -> str:
    """One step of an HDF5 path."""
    return escaped(name, "/\\." if name in (".", "..") else "/\\")


def group_paths(names: Iterable[str]) -> dict[str, str]:
    """A group for each name. Slashes nest, unless the path would be odd or lie inside another data set."""
    known = dict.fromkeys(names)
    paths = {}
    for name in known:
        parts = name.split("/")
        inside = any("/".join(parts[:end]) in known for end in range(1, len(parts)))
        paths[name] = "/".join(map(link_name, [name] if inside or "" in parts else parts))
    return paths


def column_title(name: str) -> str:
    """One word of ASCII, without a separator, a quote or the brackets of a matrix element."""
    return "".join(_encoded(c) if not c.isascii() else quote(c) for c in name)


def siblings(path: Path, names: Iterable[str]) -> list[Path]:
    """out.dat becomes out.NAME.dat, in the same folder and distinct even where case is ignored."""
    taken: set[str] = set()
    paths = []
    for name in names:
        word = re.sub(r"[^\w+-]+", "_", name).strip("_")
        word = word.encode()[:_LONGEST_PART].decode(errors="ignore") or "set"
        unique, count = word, 1
        while unique.casefold() in taken:
            count += 1
            unique = f"{word}-{count}"
        taken.add(unique.casefold())
        paths.append(path.with_name(f"{path.stem}.{unique}{path.suffix}"))
    return paths


def notes_path(path: Path, ending: str = ".notes") -> Path:
    """For the header of a file that allows none. With the whole name kept, no sibling has it too."""
    return path.with_name(path.name + ending)
