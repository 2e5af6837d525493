"""The program: parse the command line, start MPI and PETSc, run one command."""

import argparse
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import Any, NoReturn

from pjbd import __version__
from pjbd.api.jobs import signals
from pjbd.cli.failure import Failures, fail_before_mpi
from pjbd.errors import InputError, SetupError
from pjbd.parallel.environment import launch
from pjbd.parallel.environment.threads import default_to_one_thread

# Each is a module here with HELP, add_arguments(parser), and execute(args) for the exit code.
COMMANDS = ("run", "info", "convert", "study", "regularize", "doctor")


class _Parser(argparse.ArgumentParser):
    """Speaks on one rank only, and leaves its errors to the program."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation in a job script would break when a later option shares it.
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def _print_message(self, message: str, file: Any = None) -> None:
        if launch.launch().rank == 0:
            super()._print_message(message, file)


def main(argv: Sequence[str] | None = None) -> int:
    """The exit code. Without `argv` this is the whole program, and sets up its process."""
    with ExitStack() as scope:
        # This comes first, since a batch system's warning may come while the libraries are loading.
        scope.enter_context(signals.deferred(*signals.STOP_SIGNALS))
        if argv is not None:
            return _run(list(argv), scope)
        _prepare_process()
        code = _run(sys.argv[1:], scope)
        signals.forget()
        for number in (*signals.STOP_SIGNALS, signal.SIGINT):
            signal.signal(number, signal.SIG_IGN)  # A late signal must not change the exit code.
        return code


def _prepare_process() -> None:
    default_to_one_thread()
    # Until there is something to save, Ctrl-C acts at once, even inside a factorization.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Alone, Open MPI would start a daemon that only spawning processes needs.
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def _run(argv: list[str], scope: ExitStack) -> int:
    split = argv.index("--") if "--" in argv else len(argv)
    petsc_arguments = argv[split + 1 :]
    try:
        args = _parse(argv[:split], petsc_arguments)
        if args.command == "doctor":  # It must run where MPI and PETSc do not.
            scope.close()
            return args.execute(args)
        if mismatch := launch.launcher_mismatch():
            raise SetupError(mismatch)
    except SystemExit:  # argparse has printed the help or the version.
        return 0
    except (InputError, SetupError) as error:
        return fail_before_mpi(error)
    with Failures(petsc_arguments) as failures, _petsc_options(petsc_arguments):
        if "time_limit" not in args:
            # This command has no steps to stop at, but may have a partial file to remove.
            scope.close()
            scope.enter_context(signals.raising(signal.SIGINT, signal.SIGTERM))
        failures.code = args.execute(args)
    return failures.code


def _parse(argv: list[str], petsc_arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="pjbd",
        description="Partial GSVD of a large sparse pair by joint bidiagonalization. "
        "Runs alone, or under mpiexec or srun.",
    )
    parser.add_argument("--version", action="version", version=f"pjbd {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = import_module(f"pjbd.cli.{name}")
        command = commands.add_parser(
            name,
            help=module.HELP,
            description=module.HELP,
            epilog="Whatever follows -- is passed to PETSc; the inner solver's prefix is pjbd_.",
        )
        module.add_arguments(command)
        command.set_defaults(command=name, execute=module.execute)
    if petsc_arguments and not petsc_arguments[0].startswith("-"):
        parser.error(f"what follows -- goes to PETSc, and {petsc_arguments[0]!r} is no option")
    if argv and argv[0] in COMMANDS:
        # Only the command's own parser can take options between its positional arguments.
        return commands.choices[argv[0]].parse_intermixed_args(argv[1:])
    return parser.parse_args(argv)


@contextmanager
def _petsc_options(arguments: list[str]) -> Iterator[None]:
    """Start PETSc with these options, or lend them to a PETSc that is running."""
    if "pjbd.parallel.runtime" not in sys.modules:
        launch.petsc_arguments = arguments
        import_module("pjbd.parallel.runtime")
        yield
        return
    from pjbd.parallel.runtime import PETSc

    database = PETSc.Options()
    before = database.getAll()
    database.insertString(" ".join(f'"{word}"' if " " in word else word for word in arguments))
    try:
        yield
    finally:
        for name in database.getAll().keys() - before.keys():
            database.delValue(name)
