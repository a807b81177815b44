"""The `rps-jax` command."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from rps_jax._cli.arguments import parse

_BAD_INPUT, _OUT_OF_TIME, _INTERRUPTED = 2, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    flags = parse(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message, flags)
            from rps_jax._cli.commands import run  # only now is JAX worth its import

            print(run(flags), flush=True)
    except KeyboardInterrupt:
        print("rps-jax: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, ImportError) as error:
        _say("error", error, flags)
        return _OUT_OF_TIME if isinstance(error, TimeoutError) else _BAD_INPUT
    return 0


def _say(kind: str, message: object, flags: argparse.Namespace) -> None:
    """Messages name Python's arguments, so add the flags that stand for them."""
    named = dict.fromkeys(re.findall(r"\b([a-z_]+)=", str(message)))
    spelt = [f"--{name.replace('_', '-')}" for name in named if name in flags and name != "data"]
    hint = f" [{', '.join(spelt)}]" if spelt else ""
    print(f"rps-jax: {kind}: {message}{hint}", file=sys.stderr)
