"""Running the command in this process."""

import contextlib
import io
import shlex
from dataclasses import dataclass

from hankel_plugin._cli import main


@dataclass
class Finished:
    status: int
    out: str
    err: str


def hankel(line, *words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = main([*shlex.split(line), *map(str, words)])
    return Finished(status, out.getvalue(), err.getvalue())


def done(line, *words):
    finished = hankel(line, *words)
    assert finished.status == 0, finished.err
    return finished
