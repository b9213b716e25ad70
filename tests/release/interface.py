"""The public interface as plain values: names, signatures and the command's flags."""

import dataclasses
import importlib
import inspect

MODULES = ["", ".botorch", ".cli", ".data", ".fitting", ".kernels", ".metrics", ".models", ".plotting", ".simulation"]


def parameters(function):
    """Each parameter as [name, kind, the default's repr or None]."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if not one.name.startswith("_")
    ]


def members(cls):
    """The public attributes that the package itself gives a class; methods with their parameters."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("gpytorch_wave")]
    names = {name for base in own for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    found = {name: getattr(cls, name, None) for name in sorted(names) if name[0] != "_" or name == "__call__"}
    return {name: parameters(value) if inspect.isfunction(value) else None for name, value in found.items()}


def names():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"gpytorch_wave{suffix}")
        for name in module.__all__:
            value, entry = getattr(module, name), {}
            if callable(value) and not (inspect.isclass(value) and issubclass(value, Warning)):
                entry["parameters"] = parameters(value)
            if inspect.isclass(value):
                entry["members"] = members(value)
            found[f"{module.__name__}.{name}"] = entry
    return found


def flags():
    """For each command, what each of its flags takes."""
    from gpytorch_wave.cli import make_parser

    (commands,) = (action.choices for action in make_parser()._actions if action.dest == "command")
    return {
        command: {
            flag: {"nargs": action.nargs, "required": action.required, "choices": list(action.choices or [])}
            for action in own._actions
            for flag in action.option_strings or [action.metavar]
        }
        for command, own in commands.items()
    }


def key_paths(value, prefix=""):
    """The keys of nested JSON, such as "sources.center"."""
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    if isinstance(value, dict):
        return {path for key, item in value.items() for path in {prefix + key, *key_paths(item, f"{prefix}{key}.")}}
    return set()
