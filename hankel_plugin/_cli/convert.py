"""`hankel convert`."""

from __future__ import annotations

from argparse import Namespace

from .._statistics.team import Team
from .console import Console
from .inputs import input_files, read_inputs, stored_results
from .outputs import check_outputs, say_written, write_outputs
from .report import say_remarks, warnings_of

SHARES_WORK = False


def run(options: Namespace, console: Console, team: Team) -> None:
    alone = Team()
    files = input_files(options, alone)
    check_outputs(options, files)
    sets, notes = stored_results(files, options, alone), {}
    if sets is None:
        inputs = read_inputs(files, options, console, alone)
        sets, notes = inputs.sets, inputs.notes
        console.warnings += inputs.warnings
    paths = write_outputs(options, sets, files)
    say_remarks(console, notes, {name: warnings_of(item) for name, item in sets.items()})
    say_written(console, paths)
