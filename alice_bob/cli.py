"""The `fadekey` command. Only the chosen command's module is imported, which keeps `--help` quick."""

import argparse
import gc
import importlib
import logging
import os
import sys
from collections.abc import Sequence

from alice_bob.commands.parser import Parser
from alice_bob.common.output import printable, timestamped
from alice_bob.errors import FadekeyError, InputError

COMMANDS = {
    "demo": "make keys between five local processes, and show every step",
    "init": "write a new link's pre-shared key, and a config file for each side",
    "alice": "run Alice's daemon",
    "bob": "run Bob's daemon",
    "eve": "log a link's traffic, count what it discloses, and attack it",
    "broker": "run the embedded MQTT broker",
    "radio": "run the simulated air",
    "keys": "list, export, take or discard stored keys",
    "status": "show what a daemon's state directory holds",
    "certs": "make trial certificates for key delivery",
    "simulate": "write simulated soundings to files",
    "distill": "make a key from two recordings, without a broker",
    "inspect": "explain a recording, or how much key a pair holds",
    "report": "make an HTML page from Eve's log or a distill run",
    "compare": "run the field's methods on two recordings, side by side",
    "sweep": "plot the key against one flag, over the simulator",
    "capacity": "compute a channel's secret-key capacity",
    "figures": "draw the paper's plots",
}
_SERVICES = ("alice", "bob", "eve", "broker", "radio")  # they run for long, so their log lines carry the time


class _LogFormat(logging.Formatter):
    timed = False

    def line(self, text: str) -> str:
        return timestamped(f"fadekey: {text}", sys.stderr) if self.timed else f"fadekey: {text}"

    def format(self, record: logging.LogRecord) -> str:
        return self.line(super().format(record))


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = Parser(prog="fadekey", description="Shared secret keys from reciprocal radio fading.")
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    chosen = next((word for word in argv if not word.startswith("-")), None)
    parser.add_argument("--json", action="store_true", help="print JSON Lines and nothing else")
    for name, job in COMMANDS.items():
        # Abbreviations are off because a later flag could make a script's abbreviation ambiguous.
        command = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
        if name == chosen:
            command.add_argument(
                "--json", action="store_true", default=argparse.SUPPRESS, help="print JSON Lines only"
            )
            module = importlib.import_module(f"alice_bob.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    if args.command is None and not args.version:
        parser.error("name a command")
    return args


def _start() -> argparse.Namespace:
    """Parse the process's own arguments. What that imports lives to the end, so the collector need not scan it."""
    gc.disable()
    try:
        return parse(sys.argv[1:])
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices are small: BLAS threads only spin on them, and take the core the peer needs.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    handler, log_format = logging.StreamHandler(), _LogFormat()
    handler.setFormatter(log_format)
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.getLogger("alice_bob").setLevel(logging.INFO)
    try:
        args = _start() if argv is None else parse(argv)
        log_format.timed = args.command in _SERVICES
        if args.version:
            from importlib.metadata import version

            print(version("fadekey"))
        else:
            args.run(args)
    except FadekeyError as error:
        log_format.timed &= not isinstance(
            error, InputError
        )  # that answers the command line, and is no event
        print(log_format.line(printable(str(error))), file=sys.stderr)
        return error.exit_status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        subject = f"{error.filename}: " if error.filename else ""
        print(log_format.line(printable(f"{subject}{error.strerror or error}.")), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("fadekey: interrupted.", file=sys.stderr)
        return 1
    return 0
