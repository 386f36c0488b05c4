"""The `jaxdebias` command. Only `run` imports JAX, so the rest answers at once."""

import argparse
import contextlib
import hashlib
import io
import os
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from .readers.errors import InputError
from .runner import catalogue, interrupts

_FAILED = 1
_BAD_INPUT = 2
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Carries out a command line, and returns its exit code.

    Without `argv`, the process is the command's own, and Ctrl-C ends it at once.
    """
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A pipe on Windows has a code page that lacks Greek letters.
        sys.stdout.reconfigure(errors="replace")
    try:
        with interrupts.exit_on_interrupt() if argv is None else contextlib.nullcontext():
            failure = arguments.command(arguments)
        sys.stdout.flush()
    except InputError as error:
        return _complain(f"error: {error}", _BAD_INPUT)
    except KeyboardInterrupt:
        return _complain(interrupts.MESSAGE, interrupts.EXIT_CODE)
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except OSError as error:
        return _complain(f"error: {error}. Once that is fixed, the same command resumes.", _FAILED)
    return _complain(failure, _FAILED) if failure else 0


def _complain(message: str, code: int) -> int:
    print(f"jaxdebias: {message}", file=sys.stderr)
    return code


def _list(_: argparse.Namespace) -> None:
    configs = catalogue.bundled_configs()
    width = max(map(len, configs))
    for name, path in configs.items():
        print(f"{name:{width}}  {catalogue.describe(path)}")


def _show(arguments: argparse.Namespace) -> None:
    print(catalogue.find_bundled(arguments.name).read_text(encoding="utf-8"), end="")


def _run(arguments: argparse.Namespace) -> str | None:
    path = catalogue.find_config(arguments.config)

    from .runner import cache, execute, loading, processes, report, sweep

    cluster = (arguments.coordinator, arguments.processes, arguments.process_id)
    if arguments.distributed:
        processes.connect(*cluster)
    elif cluster != (None, None, None):
        raise InputError("--coordinator, --processes and --process-id need --distributed.")
    if arguments.sweep and arguments.distributed:
        raise InputError("--sweep runs in one process. Leave out --distributed.")
    own = arguments.study and catalogue.import_file(arguments.study.expanduser())
    out = arguments.out or _default_folder(path, arguments)

    def load(settings: list[str]) -> tuple[Any, Any]:
        return loading.load(
            path, quick=arguments.quick, settings=arguments.set + settings, study=own
        )

    def run(study: Any, config: Any, folder: Path) -> Any:
        options = {"overwrite": arguments.overwrite, "keep_progress": arguments.keep_progress}
        with cache.compilation_cache(study):
            return execute.execute(study, config, folder, **options)

    if arguments.sweep:
        runs = sweep.combinations(arguments.sweep, load)
        result = sweep.run_sweep(runs, out, run, overwrite=arguments.overwrite)
    else:
        result = run(*load([]), out)
    if processes.is_writer():
        report.print_result(result)
        if (out / "report.html").exists():
            print(f"\nReport: {out / 'report.html'}")
    return result.failure


def _default_folder(config_file: Path, arguments: argparse.Namespace) -> Path:
    """A folder for each command, so that trying `--quick` or `--set` disturbs no other run."""
    if config_file.is_dir() and not (arguments.set or arguments.sweep):
        return config_file
    parts = [config_file.stem]
    if arguments.quick:
        parts.append("quick")
    if arguments.set:
        parts.append(hashlib.sha256(ascii(arguments.set).encode()).hexdigest()[:8])
    if arguments.sweep:
        parts.append("sweep")
    return Path("results", "-".join(parts))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxdebias",
        description="Run experiments on unbiased estimators.",
        epilog="Start with: jaxdebias run quickstart",
        allow_abbrev=False,
    )
    version = f"%(prog)s {metadata.version('jaxdebias')}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    commands.add_parser("list", help="list the bundled experiments").set_defaults(command=_list)
    show = commands.add_parser("show", help="print a bundled config, to copy and edit")
    show.add_argument("name", metavar="NAME", help="a name from `jaxdebias list`")
    show.set_defaults(command=_show)
    run = commands.add_parser("run", help="run an experiment, or resume it", allow_abbrev=False)
    _add_run_arguments(run)
    run.set_defaults(command=_run)
    return parser


def _add_run_arguments(run: argparse.ArgumentParser) -> None:
    add = run.add_argument
    add("config", metavar="NAME_OR_FILE", help="a bundled name, a TOML file or a result folder")
    add("--quick", action="store_true", help="use the smaller sizes in the config's [quick]")
    add("--out", metavar="DIR", type=Path, help="the result folder (default: one under results/)")
    add(
        "--set",
        metavar="KEY=VALUE",
        action="extend",
        nargs="+",
        default=[],
        help="change keys of the config",
    )
    add(
        "--sweep",
        metavar="KEY=A,B",
        action="extend",
        nargs="+",
        default=[],
        help="run every combination of these values, each in a folder of its own under DIR",
    )
    add("--study", metavar="FILE.py", type=Path, help="run your own study, from this Python file")
    add("--overwrite", action="store_true", help="replace another config's results in DIR")
    add(
        "--keep-progress",
        action="store_true",
        help="keep the saved progress at the end, so that the next run only redraws the report",
    )
    add = run.add_argument_group(
        "several processes",
        "Start the same command once for each. Under Slurm or Open MPI, or on Cloud TPU, "
        "--distributed is enough. Elsewhere give all four.",
    ).add_argument
    add("--distributed", action="store_true", help="share the work through jax.distributed")
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", metavar="N", type=int, help="the number of processes")
    add("--process-id", metavar="I", type=int, help="this one's index, from 0; process 0 writes")


if __name__ == "__main__":
    sys.exit(main())
