"""Write docs/api.md from the docstrings: python -m docs.write_api"""

import inspect
import re
import textwrap
import typing
from functools import cached_property
from itertools import groupby
from pathlib import Path

import gravest as gv
from gravest.equilibrium._model import Model

PAGE = Path(__file__).with_name("api.md")
SECTIONS = {
    "data": "Data",
    "estimation": "Estimation",
    "inversion": "Inversion",
    "equilibrium": "Counterfactuals",
    "models": "Models and their estimators",
    "records": "Saved files",
    "reporting": "Tables and figures",
    "_base": "Resources and errors",
}
# Apart from these and the models, classes are results, which only gravest makes.
CONSTRUCTED = (
    "BracketTax",
    "ProgressiveTax",
    "Network",
    "Service",
    "ShiftShare",
    "ElasticitySystem",
)
INTRODUCTION = (
    "Every public name, after `import gravest as gv`. A class with no call below its name is a "
    "result, and its constructor is private. `...` stands for a keyword's default."
)


def public() -> dict[str, object]:
    names = {name: getattr(gv, name) for name in gv.__all__ if name not in ("plot", "__version__")}
    return names | {f"plot.{name}": getattr(gv.plot, name) for name in gv.plot.__all__}


def members(kind: type) -> dict[str, object]:
    """Its public methods and properties, in the order of the source."""
    found = {}
    for base in kind.__mro__:
        for name, member in vars(base).items() if base.__module__.startswith("gravest") else ():
            is_described = inspect.isroutine(member) or isinstance(member, property)
            if is_described and not name.startswith("_"):
                found.setdefault(name, getattr(kind, name))
    return found


def arguments(function: object) -> str:
    """Without types, and with the keywords of a typed dictionary spelt out."""
    shown = []
    for each in inspect.signature(function).parameters.values():
        if typing.get_origin(each.annotation) is typing.Unpack:
            shown += ["*"] * ("*" not in shown)
            shown += [f"{name}=..." for name in typing.get_args(each.annotation)[0].__annotations__]
        elif each.name != "self":
            shown += ["*"] * (each.kind is each.KEYWORD_ONLY and "*" not in shown)
            shown.append(str(each.replace(annotation=each.empty)))
    return f"({', '.join(shown)})"


def prose(thing: object) -> str:
    """A docstring as Markdown: arguments become a list, and what is no sentence stays code."""
    paragraphs = []
    for block in (inspect.getdoc(thing) or "").split("\n\n"):
        if re.match(r"(Args|Attributes):\n", block):
            items = re.split(r"\n {4}(?=\S)", block)[1:]
            listed = (" ".join(item.split()).split(": ", 1) for item in items)
            block = "\n".join(f"- `{name}`: {meaning}" for name, meaning in listed)
        elif block.startswith("    ") or not block.endswith((".", ":", "?")):
            block = textwrap.indent(textwrap.dedent(block), "    ")
        else:
            block = " ".join(block.split())
        paragraphs.append(block)
    return "\n\n".join(paragraphs)


def entry(name: str, thing: object, described: dict[object, str]) -> list[str]:
    lines = [f"### {name}"]
    if not isinstance(thing, type) or issubclass(thing, Model) or name in CONSTRUCTED:
        lines.append(f"`gv.{name}{arguments(thing)}`")
    lines.append(prose(thing))
    for own, member in members(thing).items() if isinstance(thing, type) else ():
        is_value = isinstance(member, property | cached_property)
        first = described.setdefault(member, name)
        text = prose(member) if first == name or is_value else f"As in [{first}](#{first.lower()})."
        lines.append(f"**`.{own}{'' if is_value else arguments(member)}`** {text}")
    return lines


def reference() -> str:
    def layer(item: tuple[str, object]) -> int:
        return list(SECTIONS).index(item[1].__module__.split(".")[1])

    lines = ["# API reference", INTRODUCTION]
    described: dict[object, str] = {}
    ordered = sorted(public().items(), key=lambda item: (layer(item), item[0].lower()))
    for number, items in groupby(ordered, layer):
        lines.append(f"## {list(SECTIONS.values())[number]}")
        for name, thing in items:
            lines += entry(name, thing, described)
    return "\n\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
