"""Write docs/api.md from the docstrings of the public names: ``python docs/build_api.py``."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import benchmarks_slicot
import mor_fit

PAGE = Path(__file__).with_name("api.md")
MODULES = (mor_fit, mor_fit.rational, benchmarks_slicot)
FIELD_SECTIONS = {"Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns", "See Also"}
WIDTH = 96


def page() -> str:
    """The whole reference, in Markdown."""
    blocks = [
        "# API reference",
        "These names are public, and all others are private. The page is written from the "
        "docstrings by\n`python docs/build_api.py`.",
    ]
    for module in MODULES:
        members = public_members(module)
        blocks += [f"## `{module.__name__}`", *prose(inspect.getdoc(module) or "")]
        prefix = "" if module is mor_fit else f"{module.__name__.removeprefix('mor_fit.')}."
        links = (f"[`{name}`](#{(prefix + name).lower().replace('.', '')})" for name in members)
        blocks.append(",\n".join(links))
        for name, member in members.items():
            blocks += [f"### `{prefix}{name}`", *describe(name, member)]
    return "\n\n".join(blocks) + "\n"


def public_members(module: ModuleType) -> dict[str, Any]:
    """The names in `__all__`, then the package's own classes that those functions return."""
    members = {name: getattr(module, name) for name in module.__all__}
    members = {name: member for name, member in members.items() if not inspect.ismodule(member)}
    for function in filter(inspect.isfunction, list(members.values())):
        returned = inspect.signature(function).return_annotation
        if inspect.isclass(returned) and is_ours(returned) and not is_exported(returned):
            members[returned.__name__] = returned
    return members


def is_ours(member: Any) -> bool:
    return member.__module__.startswith(tuple(module.__name__ for module in MODULES))


def is_exported(member: Any) -> bool:
    return any(member.__name__ in module.__all__ for module in MODULES)


def describe(name: str, member: Any) -> Iterator[str]:
    if member is benchmarks_slicot.CATALOGUE:
        yield from catalogue()
        return
    if inspect.isfunction(member) or "Parameters\n---" in (inspect.getdoc(member) or ""):
        yield signature(name, member)
    if (
        inspect.isclass(member)
        and member.__base__ is not object
        and is_public_base(member.__base__)
    ):
        yield f"A kind of `{member.__base__.__name__}`."
    yield from docstring(member)
    if inspect.isclass(member):
        yield from class_members(member)


def is_public_base(base: type) -> bool:
    return issubclass(base, BaseException) or is_exported(base)


def class_members(owner: type) -> Iterator[str]:
    """Its methods and properties, less those that a public base class already shows."""
    for name in dir(owner):
        home = next(base for base in owner.__mro__ if name in vars(base))
        shown_elsewhere = any(is_exported(b) and hasattr(b, name) for b in owner.__mro__[1:])
        if (name.startswith("_") and name != "__call__") or not is_ours(home) or shown_elsewhere:
            continue
        member = getattr(owner, name)
        if inspect.isroutine(member) and callable(member):
            yield f"#### `{owner.__name__}.{name}`"
            yield signature(name, member)
        elif isinstance(member, property | cached_property):
            yield f"#### `{owner.__name__}.{name}`"
        else:
            continue
        yield from docstring(member)


def signature(name: str, member: Any) -> str:
    """The call without annotations, since the text gives the types."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(member).parameters.values()
        if parameter.name != "self"
    ]
    call = f"{name}{inspect.Signature(parameters)}"
    lines = textwrap.fill(call, WIDTH, subsequent_indent=" " * (len(name) + 1))
    return f"```text\n{lines}\n```"


def docstring(member: Any) -> Iterator[str]:
    """A numpydoc docstring as blocks of Markdown."""
    text = inspect.getdoc(member)
    if not text:
        raise ValueError(f"{member!r} is public, and has no docstring.")
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", text, flags=re.MULTILINE)
    yield from prose(summary)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**"
        yield from [fields(body)] if title in FIELD_SECTIONS else prose(body)


def prose(text: str) -> Iterator[str]:
    for paragraph in re.split(r"\n\n+", text.strip("\n")):
        if paragraph.startswith(">>>"):
            yield f"```pycon\n{paragraph}\n```"
        elif paragraph.startswith("  "):
            yield f"```text\n{textwrap.dedent(paragraph)}\n```"
        else:
            yield inline(re.sub(r"::$", ":", paragraph))


def fields(text: str) -> str:
    """Entries of the form "name : type", each over an indented description, as a list."""
    items = []
    for entry in re.split(r"\n(?=\S)", text.strip("\n")):
        head, _, description = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        lead = f"- `{name}`" + (f" ({inline(kind)})" if kind else "")
        body = textwrap.indent(inline(textwrap.dedent(description).strip("\n")), "  ")
        items.append(f"{lead}: {body.lstrip()}" if body else lead)
    return "\n".join(items)


def inline(text: str) -> str:
    """reStructuredText's inline markup as Markdown's."""
    text = re.sub(r"^\.\. (?=\[)|(?<=\d\])_", "", text, flags=re.MULTILINE)  # citations
    return re.sub(r":\w+:(?=`)", "", text).replace("``", "`")


def catalogue() -> Iterator[str]:
    entries = benchmarks_slicot.CATALOGUE
    yield "A read-only mapping from each name that `load` takes to an entry."
    yield from docstring(type(entries["fom"]))
    rows = [
        f"| {name} | {entry.title} | {entry.states:,} | {entry.outputs} × {entry.inputs} "
        f"| {entry.band[0]:.3g} to {entry.band[1]:.3g} | {entry.origin} |"
        for name, entry in entries.items()
    ]
    header = "| name | title | states | outputs × inputs | band (rad/s) | origin |"
    yield "\n".join([header, "|---|---|--:|---|---|---|", *rows])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
