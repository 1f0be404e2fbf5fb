"""The public interface as plain records. Run this at a release, to add it to ``saved``."""

import importlib
import inspect
import json
from dataclasses import fields, is_dataclass

MODULES = ["", ".checks", ".compat", ".explore", ".plots"]


def signature(function):
    """Return each parameter's name, kind and default. Annotations are free to change."""

    def text(default):
        return None if default is inspect.Parameter.empty else repr(named(default))

    def named(value):
        return value.__name__ if inspect.isfunction(value) else value

    parameters = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, text(one.default)] for one in parameters]


def members(cls):
    """Yield the public members that this package defines, and the constructor."""
    our_bases = [base for base in cls.__mro__ if base.__module__.startswith("pymc_spate")]
    for name in {name for base in our_bases for name in vars(base)}:
        if not name.startswith("_") or name in ("__init__", "__new__"):
            member = getattr(cls, name)
            ours = inspect.isroutine(member) and "pymc_spate" in str(member.__module__)
            yield name, signature(member) if ours else None
    if is_dataclass(cls):
        yield from ((field.name, None) for field in fields(cls))


def describe():
    """Return each public name with its signature, or None if it has none."""
    names = {}
    for suffix in MODULES:
        module = importlib.import_module(f"pymc_spate{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"ps{suffix}.{name}"
            names[path] = signature(value) if inspect.isfunction(value) else None
            if inspect.isclass(value):
                names |= {f"{path}.{member}": found for member, found in members(value)}
                builtin = [base for base in value.__mro__ if base.__module__ == "builtins"]
                names |= {f"{path} is a {base.__name__}": None for base in builtin[:-1][:1]}
    return names


if __name__ == "__main__":
    described = sorted(describe().items())
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in described)
    print("{\n" + ",\n".join(lines) + "\n}")
