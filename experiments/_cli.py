"""The `revenv` command: its arguments, and how it ends."""

import argparse
import atexit
import gc
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from revenv import __version__
from revenv._errors import InputError

_ENV = "an id, with or without RevMgmt/ and -v0; or an instance file"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="revenv",
        description="How much money does a pricing policy leave on the table?",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, settable: bool = True) -> Any:
        add = commands.add_parser(
            name, help=purpose, description=purpose, allow_abbrev=False
        ).add_argument
        add("--json", action="store_true", help="print only JSON")
        if settable:
            add("--set", **repeated, help="set a parameter; VALUE is a word, or TOML or JSON")
        return add

    def add_training(add: Any) -> None:
        add("--steps", type=int, help="training steps (default: the tuned number)")
        add("--hyper", **repeated, help="set a hyperparameter")
        add("--hyperparameters", metavar="FILE", help="a TOML or JSON file of hyperparameters")

    repeated: dict[str, Any] = {"action": "append", "default": [], "metavar": "KEY=VALUE"}
    episodes = {
        "type": int,
        "default": 2000,
        "help": "for scores that are simulated (default: 2000)",
    }
    command("list", "list the environments", settable=False)

    add = command("solve", "find the optimum, or a bracket around it")
    add("env", help=_ENV)
    add("--template", action="store_true", help="print a commented instance file instead")
    add("--out", metavar="FILE.csv", help="write the policy as a table in prices and units")
    add(
        "--plot",
        metavar="FILE.png",
        nargs="?",
        const="",
        help="draw the policy (default: policy.png)",
    )

    add = command("train", "train an agent, save it and score it")
    add("env", help=_ENV)
    add("--agent", default="ppo", help="ppo (default), a2c, dqn, sac, td3 or maskable_ppo")
    add("--seed", type=int, default=0, help="default: 0")
    add("--out", metavar="DIR", help="where to save it (default: a new folder in runs/)")
    add("--tensorboard", metavar="DIR", help="write TensorBoard logs there")
    add_training(add)

    add = command("evaluate", "score policies against the optimum")
    add("env", help=_ENV)
    add(
        "policy",
        nargs="?",
        help="a baseline's name, 'pretrained', a saved agent's folder, or module:function "
        "(default: all baselines, and the shipped agent on a default instance)",
    )
    add("--seed", type=int, default=0, help="fixes the simulated customers (default: 0)")
    add("--episodes", **episodes)
    add("--method", default="auto", help="auto (default), q, paired or returns")

    add = command("benchmark", "train over environments and seeds, and write a report")
    add("envs", nargs="*", metavar="ENV", help=f"{_ENV} (default: all)")
    add("--agent", default="ppo", metavar="A,B", help="algorithms (default: ppo)")
    add("--seeds", type=int, default=5, metavar="N", help="use seeds 0 to N - 1 (default: 5)")
    add("--jobs", type=int, default=1, metavar="N", help="local processes (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add("--out", default="runs/benchmark", metavar="DIR", help="default: runs/benchmark")
    add("--episodes", **episodes)
    add_training(add)

    add = command("reproduce", "recompute the papers' results", settable=False)
    add("paper", nargs="?", help="overselling, allocation, isoelastic, network or perishables")
    add("--out", default="runs/figures", metavar="DIR", help="for figures (default: runs/figures)")

    command("speed", "measure our speed beside other libraries'", settable=False)
    if arguments and arguments[0] in commands.choices:  # Let options come between positionals.
        chosen = argparse.Namespace(command=arguments[0])
        return commands.choices[arguments[0]].parse_intermixed_args(arguments[1:], chosen)
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0; 1 if a run or a reproduction failed; 2 for a user's mistake; 130 after Ctrl-C."""
    atexit.register(gc.freeze)  # Collecting Numba's objects at exit would take half a second.
    try:
        options = _parse(sys.argv[1:] if arguments is None else arguments)
        from revenv.experiments import _commands

        return int(getattr(_commands, f"run_{options.command}")(options) or 0)
    except InputError as error:
        print(f"revenv: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("revenv: interrupted. A benchmark resumes with the same command.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # As in `revenv reproduce | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
