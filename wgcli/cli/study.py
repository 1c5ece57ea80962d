"""`wgcli study`."""

from collections.abc import Sequence
from typing import Any

import click

from wgcli.cli import options
from wgcli.cli.output import StudyOutput
from wgcli.cli.saving import FileKind, Output
from wgcli.study.results.view import degree_series
from wgcli.support.text import plural

CHECK_FAILED = 1  # This is the exit status of --check.


class StudyCommand(click.Command):
    """A command whose --files and --tags take all the names that a shell makes of a pattern."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        for word in args:
            is_mesh = not word.startswith("-") and not word.lower().endswith((".yaml", ".yml"))
            before_last, last = ["", "", *spread][-2:]
            for flag in ("--files", "--tags"):
                if is_mesh and (before_last == flag or last.startswith(f"{flag}=")):
                    spread.append(flag)
            spread.append(word)
        return super().parse_args(ctx, spread)


@click.command("study", cls=StudyCommand)
@click.argument("config", type=options.FILE, required=False)
@options.data
@options.value_option("--family", "LIST", "The family of meshes, such as zigzag.")
@options.file_option("--tile", help="Or else, a family of copies of this mesh of the unit box.")
@options.value_option("--levels", "LIST", "Its cells per side, such as 4,8,16.")
@options.value_option("--dim", "D", "Its dimension.  [default: 2]")
@options.value_option("--domain", "DOMAIN", "Its domain, such as l-shape.  [default: unit]")
@options.value_option(
    "--files", "FILE...", "Or else, these meshes.", type=options.FILE, multiple=True
)
@options.tags
@options.allow_outside
@options.method
@options.curves
@options.geometry
@options.norms
@click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a key of the config, such as method.k=2. Repeatable.",
)
@options.text_format
@options.view
@options.results_file
@options.flag_option("--check", "Exit 1 if a last rate falls short, or a figure is in doubt.")
@options.condition
@options.start
@options.extra_files
@options.file_option("--resume", help="Store each level here, and reuse those that are unchanged.")
@options.value_option(
    "--jobs", "N", "Run levels in N processes, with Dask.", type=click.IntRange(min=1), default=1
)
@options.value_option(
    "--scheduler",
    "ADDRESS",
    "Run levels on the workers of a Dask scheduler: its address, or its scheduler file.",
)
@options.verbosity
def command(
    config: str | None,
    files: tuple[str, ...],
    tags: list[str] | None,
    allow_outside: bool,
    plugins: list[str],
    overrides: tuple[str, ...],
    format: str | None,
    check: bool,
    resume: str | None,
    jobs: int,
    scheduler: str | None,
    **keys: Any,
) -> None:
    """Print a table of errors and observed rates.

    CONFIG is a YAML file, or - for standard input. `wgcli init` prints one. Options override it,
    and with --family, --tile or --files none is needed. A list in -k, -q, -r, --scheme or
    --stabilization is a sweep.

    \b
    Examples:
      wgcli study --exact 'exp(x)*sin(y)' --family zigzag --levels 4,8,16 -k 1,2
      wgcli study study.yaml --set 'method.k=[1,2,3]' --check -o results.json
    """
    from wgcli.study.config.reader import apply_options, read_document, read_study
    from wgcli.study.runner import Runner
    from wgcli.study.sources import hashes_of, repairs_of

    if config is None and not (keys["family"] or keys["tile"] or files or overrides):
        raise click.UsageError("Give a CONFIG, or the meshes with --family, --tile or --files.")
    if jobs > 1 and scheduler:
        raise click.UsageError("--jobs starts workers here, and --scheduler has its own. Give one.")
    if resume == "-":
        raise click.UsageError("--resume needs the name of a file.")
    output = StudyOutput(format, keys)
    document = read_document({} if config is None else config, overrides, keys["equation"])
    apply_options(document, keys | {"files": _in_order(files), "tags": _in_order(tags or ())})
    study = read_study(document, remote=bool(scheduler), allow_outside=allow_outside)
    sources = [source for sequence in study.sequences for source in sequence.sources]
    outputs = output.outputs(len(study.plans))
    output.files.reads(
        [config, *plugins, *(file for source in sources for file in hashes_of(source))]
    )
    output.files.writes([*outputs, Output(resume, FileKind.RESUME)])
    output.files.check_partial_names(outputs)
    console = output.console
    runner = Runner(study, output, resume)
    results, runs = runner.results, runner.results["runs"]
    is_single = len(study.sequences[0].sources) < 2 and not study.sequences[0].adapt
    if check and is_single and not degree_series(runs):
        message = "--check needs rates, and a single level gives none. Give two levels or more."
        raise document.error(study.sequences[0].key, message)
    output.check_axis(runs)
    console.repairs(repair for source in sources for repair in repairs_of(source))
    console.notes(results["warnings"])
    console.warnings(warning for run in runs for warning in run["warnings"])
    output.follow(runner, jobs, scheduler)
    if output.reused:
        console.notes([f"Reused {plural(output.reused, 'level')} from {resume}."])
    status = max((run["failure"]["exit_status"] for run in runs if run["failure"]), default=0)
    if check and results["verdict"]:
        console.verdict(results["verdict"], runs)
        status = status or (0 if results["verdict"]["passed"] else CHECK_FAILED)
    click.get_current_context().exit(status)


def _in_order(names: Sequence[str]) -> list[str] | None:
    """The names with m2 before m10, if a shell has sorted them. Any other order stays."""
    from wgcli.study.config.meshes import natural_order

    is_from_shell = list(names) == sorted(names)
    return (sorted(names, key=natural_order) if is_from_shell else list(names)) or None
