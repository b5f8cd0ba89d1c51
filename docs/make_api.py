"""Write docs/api.md from the docstrings: ``python docs/make_api.py``.

Signatures are read from the source, and members inherited from other libraries are left out, so that the
page does not depend on the versions of Python or of those libraries.
"""

import ast
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import pyro_wsgplvm as ws
from pyro_wsgplvm.inference.new_rows import NewRows
from pyro_wsgplvm.inference.optimisation.comparison import Comparison
from pyro_wsgplvm.inference.optimisation.objective import FitError
from pyro_wsgplvm.tables import Table, TableError

PAGE = Path(__file__).with_name("api.md")
RESULTS = (Comparison, FitError, NewRows, Table, TableError)  # met by users, but not in any ``__all__``
# Called between the package's layers, and not promised to users.
INTERNAL = {
    ws.WSGPLVM: {"given", "priors", "plate", "imputed_channels"},
    ws.WSGPLVMGuide: {
        "learn_inducing",
        "distributions",
        "hyperparameters",
        "process",
        "statistics",
        "optimal_inducing",
    },
}
WIDTH = 100
INTRODUCTION = """\
# API reference

Made from the docstrings by `python docs/make_api.py`. Names are relative to `pyro_wsgplvm`. In shapes, N is
the number of fitted rows, n of new rows, M of channels, C of components, A of latents and K of logged
conditions. Classes also have the methods that they inherit from torch, Pyro or scikit-learn.

What is on this page keeps working in later releases. Everything else is internal, and may change."""


def signature(name: str, function: Callable[..., Any]) -> str:
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    assert isinstance(node, ast.FunctionDef)
    parts = [part for part in parameters(node.args) if part != "self"]
    returns = "" if node.returns is None or node.name == "__init__" else f" -> {ast.unparse(node.returns)}"
    line = f"{name}({', '.join(parts)}){returns}"
    if len(line) > WIDTH:
        line = "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){returns}"])
    return f"```text\n{line}\n```"


def parameters(args: ast.arguments) -> Iterator[str]:
    def written(argument: ast.arg, default: ast.expr | None = None) -> str:
        return ast.unparse(argument) + ("" if default is None else f" = {ast.unparse(default)}")

    positional = args.posonlyargs + args.args
    yield from map(written, positional, [None] * (len(positional) - len(args.defaults)) + args.defaults)
    if args.vararg or args.kwonlyargs:
        yield "*" + (written(args.vararg) if args.vararg else "")
    yield from map(written, args.kwonlyargs, args.kw_defaults)
    if args.kwarg:
        yield "**" + written(args.kwarg)


def prose(documented: Any) -> Iterator[str]:
    """The paragraphs of a Google-style docstring, in Markdown."""
    text = inspect.cleandoc(documented.__doc__ or "").replace("``", "`")
    text = re.sub(r"(`[^`]*`)|([*<])", lambda found: found[1] or "\\" + found[2], text)
    for paragraph in filter(None, text.split("\n\n")):
        title, _, body = paragraph.partition("\n")
        if re.fullmatch(r"\w+:", title):
            yield f"{title}\n\n{entries(textwrap.dedent(body))}"
        else:
            yield paragraph


def entries(body: str) -> str:
    """Lines of the form ``name: meaning`` become a list."""
    return re.sub(r"^(\w+(?:, \w+)*): ", r"- `\1`: ", re.sub(r"\n +", " ", body), flags=re.MULTILINE)


def link(name: str) -> str:
    return f"[`{name.split('.')[-1]}`](#{name.lower().replace('.', '')})"


def own_members(cls: type) -> dict[str, Any]:
    """What the class defines, then what it inherits from within the package."""
    members: dict[str, Any] = {}
    for base in cls.__mro__:
        if base.__module__.startswith(ws.__name__):
            for name, member in vars(base).items():
                if inspect.isfunction(member) or isinstance(member, property | cached_property):
                    members.setdefault(name, member)
    return members


def describe(name: str, thing: Any, described: dict[Any, str]) -> Iterator[str]:
    """``described`` collects the members' full names, so that one which classes share is given once."""
    yield f"### `{name}`"
    if not inspect.isclass(thing):
        yield signature(name, thing)
        yield from prose(thing)
        return
    members = own_members(thing)
    if thing not in RESULTS and "__init__" in members and not hasattr(thing, "__dataclass_fields__"):
        yield signature(name, members["__init__"])
    yield from prose(thing)
    hidden = INTERNAL.get(thing, ())
    public = {key: member for key, member in members.items() if not key.startswith("_") and key not in hidden}
    if shared := [link(described[member]) for member in public.values() if member in described]:
        yield f"Shared members: {', '.join(shared)}."
    for attribute, member in public.items():
        if member not in described:
            described[member] = f"{name}.{attribute}"
            yield f"#### `{name}.{attribute}`"
            if inspect.isfunction(member):
                yield signature(attribute, member)
            yield from prose(member)


def sections() -> Iterator[tuple[str, list[str], dict[str, Any]]]:
    """Each section's title, opening paragraphs, and objects by name."""
    public = {name: getattr(ws, name) for name in ws.__all__}
    modules = {name: thing for name, thing in public.items() if inspect.ismodule(thing)}
    yield "Top level", [], {name: thing for name, thing in public.items() if name not in modules}
    yield "Results and errors", [], {cls.__name__: cls for cls in RESULTS if cls not in public.values()}
    for prefix, module in modules.items():
        things = {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
        yield f"`{prefix}`", list(prose(module)), things


def render() -> str:
    contents, body, described = [], [], {}
    for title, opening, things in sections():
        contents.append(f"- {title}: {', '.join(map(link, things))}")
        body += [f"## {title}", *opening]
        for name, thing in things.items():
            body += describe(name, thing, described)
    return "\n\n".join([INTRODUCTION, "\n".join(contents), *body]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8", newline="\n")
