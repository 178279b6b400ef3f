"""Prints, as JSON, what the installed pocclient offers: `python surface.py MODULE...`.

It looks at live objects, since a reader of source sees neither the options behind `**options` nor
click's flags. Each name maps to a list of facts. A fact that starts with "needs" is a demand on
the caller, so none may be added; no other may be lost.
"""

import ast
import contextlib
import dataclasses
import enum
import importlib
import inspect
import json
import sys
import textwrap
import typing

import click

PROTOCOLS = {
    f"__{name}__"
    for name in ("aenter", "aiter", "array", "await", "bytes", "enter", "getitem", "iter", "len")
}


def is_ours(value):
    return getattr(value, "__module__", "").startswith("pocclient")


def describe_call(function):
    facts = ["is awaited"] if inspect.iscoroutinefunction(function) else []
    try:
        parameters = inspect.signature(function).parameters.values()
    except (ValueError, TypeError):  # Built in, or a descriptor.
        return facts
    for place, parameter in enumerate(parameters):
        name, kind, default = parameter.name, parameter.kind, parameter.default
        if kind is parameter.VAR_KEYWORD:
            facts += [f"takes {option}=" for option in options_of(function, parameter)]
        elif kind is parameter.VAR_POSITIONAL:
            facts.append(f"takes any number of arguments from place {place}")
        else:
            if kind is not parameter.POSITIONAL_ONLY:
                facts.append(f"takes {name}=")
            if kind is not parameter.KEYWORD_ONLY:
                facts.append(f"takes {name} in place {place}")
            if default is parameter.empty:
                facts.append(f"needs {name}")
            elif isinstance(default, int | float | str):
                facts.append(f"has {name}={default!r} by default")
    return facts


def options_of(function, parameter):
    """The keys of `**options: Unpack[SomeTypedDict]`."""
    annotation = parameter.annotation
    if isinstance(annotation, str):
        annotation = eval(annotation, inspect.unwrap(function).__globals__)
    return [key for kind in typing.get_args(annotation) for key in kind.__annotations__]


def attributes(kind):
    """Those that instances get, which the class itself does not show."""
    for base in filter(is_ours, kind.__mro__):
        yield from vars(base).get("__annotations__", ())
        with contextlib.suppress(OSError):
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if is_set and ast.unparse(node.value) == "self":
                    yield node.attr


def describe_class(path, kind):
    facts = [f"is a {base.__name__}" for base in kind.__mro__[1:] if base.__name__[0] != "_"]
    if issubclass(kind, enum.Enum):
        facts += [f"has {name} = {member.value!r}" for name, member in kind.__members__.items()]
    else:
        yield f"{path}()", describe_call(kind)
    if dataclasses.is_dataclass(kind):
        facts += [f"has the field {f.name}" for f in dataclasses.fields(kind) if f.name[0] != "_"]
    yield path, facts + [f"has {name}" for name in PROTOCOLS if hasattr(kind, name)]
    own = (name for base in filter(is_ours, kind.__mro__) for name in vars(base))
    for name in {*own, *attributes(kind)}:
        member = getattr(kind, name, None)
        if not name.startswith("_"):
            yield f"{path}.{name}", describe_call(member) if inspect.isroutine(member) else []


def describe_module(name):
    module = importlib.import_module(name)
    for public in module.__all__:
        value, path = getattr(module, public), f"{name}.{public}"
        if inspect.isclass(value):
            yield from describe_class(path, value)
        elif isinstance(value, int | str):
            yield path, [f"is {value!r}"]
        else:
            yield path, describe_call(value) if inspect.isroutine(value) else []


def describe_command(path, command):
    facts = []
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    for parameter in command.params:
        labels = [*parameter.opts, *parameter.secondary_opts]
        if parameter in arguments:
            labels = [f"argument {arguments.index(parameter) + 1}"]
        for label in labels:
            facts.append(f"takes {label}" + " alone" * getattr(parameter, "is_flag", False))
            facts += [f"takes {label} {word}" for word in getattr(parameter.type, "choices", ())]
            facts += [f"takes {label} any text"] * (parameter.type is click.STRING)
            facts += [f"takes {label} many times"] * (parameter.multiple or parameter.nargs == -1)
        facts += [f"needs {labels[0]}"] * parameter.required
        facts += [f"reads {parameter.envvar}"] * bool(parameter.envvar)
    yield path, facts
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from describe_command(f"{path} {name}", command.get_command(context, name))


if __name__ == "__main__":
    from pocclient_cli.main import main

    surface = dict(describe_command("poc", main))
    for module_name in sys.argv[1:]:
        with contextlib.suppress(ModuleNotFoundError):  # Its names will be missed.
            surface.update(describe_module(module_name))
    json.dump(surface, sys.stdout)
