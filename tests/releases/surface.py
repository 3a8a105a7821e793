"""What the package offers to a program: its signatures, its flags and the keys of its reports."""

import contextlib
import importlib
import inspect
import io
import json
from pathlib import Path

from fspd_xp.cli import main
from fspd_xp.cli._parser import make_parser

MODULES = [
    "fspd_xp",
    "fspd_xp.simulate",
    "fspd_xp.applications",
    "fspd_xp.baselines",
    "fspd_xp.plot",
    "fspd_xp.precision",
    "fspd_xp.sklearn",
    "fspd_xp.cli",
]


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def signatures():
    """The parameters of each public function, class and method; None for other attributes."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            plain = inspect.ismodule(value) or (
                inspect.isclass(value) and issubclass(value, Exception)
            )
            found[path] = None if plain else _parameters(value)
            for member, item in vars(value).items() if inspect.isclass(value) else ():
                if not member.startswith(("_", "set_")):
                    found[f"{path}.{member}"] = (
                        _parameters(item) if inspect.isfunction(item) else None
                    )
    return found


def flags():
    """For each command and flag: its default, its choices and its number of values."""
    (commands,) = (action.choices for action in make_parser()._actions if action.choices)
    return {
        f"{name} {flag}": [repr(action.default), list(action.choices or ()), action.nargs]
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def command(*arguments):
    """What `fspd-xp` prints. It must succeed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([str(argument) for argument in arguments]) in (0, 1)
    return printed.getvalue()


def _paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in _paths(item, prefix)}
    items = value.items() if isinstance(value, dict) else ()
    return {
        path for key, item in items for path in (prefix + key, *_paths(item, f"{prefix}{key}."))
    }


def json_keys():
    """The dotted keys of each kind of `--json` report."""
    first = Path(__file__).with_name("1-f511aa9")
    data, matrix = first / "input.csv", first / "output.npy"
    calls = {
        "fit": ("fit", data),
        "fit poet": ("fit", data, "--method", "poet"),
        "fit taper": ("fit", data, "--method", "taper"),
        "repair": ("repair", matrix),
        "nearest": ("repair", matrix, "--nearest"),
        "check": ("check", matrix),
    }
    keys = {name: _paths(json.loads(command(*call, "--json"))) for name, call in calls.items()}
    auto = _paths(json.loads(command("fit", data, "--method", "auto", "--json")))
    keys["fit auto"] = {path for path in auto if "method." not in path}  # its choice may change
    return {name: sorted(paths) for name, paths in keys.items()}
