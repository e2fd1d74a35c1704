"""Describe the public surface as plain values: signatures, options, commands and flags."""

import dataclasses
import importlib
import inspect

import click

import xcd
from xcd.cli import command
from xcd.methods import METHODS, implementation

DOCUMENTED_CLASSES = (
    "xcd.accessor.ChangeDetection",
    "xcd.assess.scores.Scores",
    "xcd.assess.estimate.AreaEstimate",
)


def _parameters(function):
    """Each parameter as [name, kind, default]."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        described.append([parameter.name, parameter.kind.name, default])
    return described


def _members(name, kind):
    """The parameters of each public method of a class, and None for each other public member."""
    names = {member for member in vars(kind) if not member.startswith("_")}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")}
    members = {}
    for member in sorted(names):
        value = getattr(kind, member, None)
        members[f"{name}.{member}"] = _parameters(value)[1:] if inspect.isfunction(value) else None
    return members


def _python_names():
    names = {}
    for name in xcd.__all__:
        value = getattr(xcd, name)
        is_exception = inspect.isclass(value) and issubclass(value, Exception)
        constructible = callable(value) and not is_exception and name != "Model"
        names[f"xcd.{name}"] = _parameters(value) if constructible else None
        if inspect.isclass(value):
            names.update(_members(f"xcd.{name}", value))
    for path in DOCUMENTED_CLASSES:
        module, _, name = path.rpartition(".")
        names.update(_members(path, getattr(importlib.import_module(module), name)))
    return names


def _flags(subcommand, *arguments):
    """How many values each argument and flag of a subcommand takes."""
    context = subcommand.make_context(subcommand.name, list(arguments), resilient_parsing=True)
    flags = {}
    for parameter in subcommand.get_params(context):
        is_switch = isinstance(parameter, click.Option) and parameter.is_flag
        for spelling in (*parameter.opts, *parameter.secondary_opts):
            flags[spelling] = 0 if is_switch else parameter.nargs
    return flags


def describe_surface():
    """The surface of the xcd that is imported."""
    commands = {name: _flags(subcommand) for name, subcommand in command.commands.items()}
    options = {}
    for method in METHODS:
        options[method] = [field.name for field in dataclasses.fields(implementation(method).Options)]
        commands[f"detect --method {method}"] = _flags(command.commands["detect"], "--method", method)
    return {"python": _python_names(), "options": options, "commands": commands}
