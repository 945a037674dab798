"""The flags, Python names and message fields of whichever fadekey is importable. As a script, it prints them as JSON.

A promise is a line of text, so that keeping them all is being a superset.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import json
import typing
from unittest import mock

# Beside what the two packages export, the docs name these. None stands for every function of the module.
DOCUMENTED = {
    "alice_bob.compare": None,
    "proto.paper": ["coset_index", "PaperCode"],
    "sim_radio.capacity": None,
    "sim_radio.modem.frame": ["modulate"],
    "sim_radio.modem.receiver": ["Detector", "Receiver"],
    "sim_radio.reduced": None,
    "sim_radio.streams": ["simulate_streams"],
    "sim_radio.station": ["MAX_OUTSTANDING", "Station", "StationRefused"],
}
# Users are handed these and never make them.
_RESULTS = ("Distillation", "Station")
_PROTOCOLS = ("__aenter__", "__aexit__", "__aiter__", "__anext__")


def _parser(*words):
    """The parser that answers `fadekey WORDS --help`."""
    from alice_bob.cli import main

    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown:
        with contextlib.suppress(SystemExit):
            main([*words, "--help"])
        return shown.call_args.args[0]


def _actions():
    top = _parser()
    (commands,) = [action.choices for action in top._actions if action.dest == "command"]
    for name, parser in [("fadekey", top), *((name, _parser(name)) for name in commands)]:
        positions = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for flag in action.option_strings or [f"argument {positions.index(action) + 1}"]:
                yield f"{name} {flag}", action


def flags():
    for name, action in _actions():
        yield f"{name} takes {'no' if action.nargs == 0 else 'a'} value"
        yield from (f"{name} accepts {choice}" for choice in action.choices or ())
        if action.default not in (None, False, argparse.SUPPRESS):
            yield f"{name} defaults to {action.default}"


def _parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            for keywords in typing.get_args(parameter.annotation):  # Unpack[a TypedDict]
                for keyword in keywords.__annotations__:
                    yield from (f"{name}({keyword}) is a keyword", f"{name}({keyword}) is optional")
        elif parameter.kind is not parameter.VAR_POSITIONAL:
            label = f"{name}({parameter.name})"
            yield f"{label} is a keyword"
            if parameter.kind is not parameter.KEYWORD_ONLY:
                yield f"{label} is at position {position}"
            if parameter.default is parameter.empty:
                yield f"{label} is required"
            else:
                yield from (f"{label} is optional", f"{label} defaults to {parameter.default!r}")


def _describe(name, thing):
    yield f"{name} exists"
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        yield f"{name} is {'awaited' if inspect.iscoroutinefunction(thing) else 'called'}"
        yield from _parameters(name, thing)
    elif inspect.isclass(thing):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-1])
        if dataclasses.is_dataclass(thing):
            yield from (f"{name}.{field.name} exists" for field in dataclasses.fields(thing))
        if not issubclass(thing, Exception) and thing.__name__ not in _RESULTS:
            yield from _parameters(name, thing)
        for member in dir(thing):
            if member in _PROTOCOLS or not (member.startswith("_") or hasattr(Exception, member)):
                yield from _describe(f"{name}.{member}", getattr(thing, member))


def names(documented):
    for module_name, members in documented.items():
        module = importlib.import_module(module_name)
        for name in members:
            if name in getattr(module, "__all__", ()):
                yield f"{module_name}.{name} is exported"
            if hasattr(module, name):
                yield from _describe(f"{module_name}.{name}", getattr(module, name))


def _documented():
    for name, members in {"alice_bob": None, "sim_radio": None, **DOCUMENTED}.items():
        module = importlib.import_module(name)
        functions = inspect.getmembers(module, inspect.isfunction)
        own = [member for member, function in functions if function.__module__ == name and member[0] != "_"]
        yield name, members or getattr(module, "__all__", own)


def _parts(annotation):
    """The maps that a field may hold, at any depth of lists and unions."""
    if hasattr(annotation, "model_fields"):
        yield annotation
    for inner in typing.get_args(annotation):
        yield from _parts(inner)


def _fields(path, kind):
    for name, field in kind.model_fields.items():
        yield f"{path}.{name} exists"
        if not field.is_required():
            yield f"{path}.{name} defaults to {field.default!r}"
        for part in _parts(field.annotation):
            yield from _fields(f"{path}.{name}", part)


def messages():
    """Two releases can key for long without sending a field that is left out while it has its default."""
    from proto.wire.messages import TYPES

    for name, kind in TYPES.items():
        yield f"{name} exists"
        yield from _fields(name, kind)


def required_flags():
    return sorted(name for name, action in _actions() if action.required)


if __name__ == "__main__":
    documented = dict(_documented())
    promises = {"flags": flags(), "names": names(documented), "messages": messages()}
    promises = {kind: sorted(set(lines)) for kind, lines in promises.items()}
    print(json.dumps({"documented": documented, "required_flags": required_flags(), **promises}))
