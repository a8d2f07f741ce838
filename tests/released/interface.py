"""List what a program can rely on: names, parameters, commands, flags and study keys.

It goes through public names and `python -m gravest` only, so it works on any layout of the
package. `interface.json` is its output for commit 45a977a. From a checkout of that commit:

    PYTHONPATH=. python path/to/tests/released/interface.py > path/to/tests/released/interface.json
"""

import ast
import contextlib
import functools
import inspect
import io
import json
import re
import runpy
import sys
import tempfile
import textwrap
import typing
from pathlib import Path
from unittest import mock

import typer

import gravest as gv

# The other classes are results, whose constructors are private.
CONSTRUCTED = {
    *("BracketTax", "ProgressiveTax", "Network", "Service", "ShiftShare", "ElasticitySystem"),
    *("UrbanCommuting", "StructuralTrade", "TradeCommuting", "GranularCity", "TripChainCity"),
    "TaxSorting",
}
PROTOCOLS = {
    *("__len__", "__iter__", "__contains__", "__getitem__", "__call__", "__array__"),
    *("__array_ufunc__", "__array_function__", "_repr_html_", "_repr_latex_"),
}
# The least that each model needs in a study.
MODELS = {
    "UrbanCommuting": "epsilon = 5",
    "StructuralTrade": "sigma = 4",
    "TradeCommuting": "epsilon = 5\nwages = 1\ntrade_cost = 1",
    "GranularCity": "epsilon = 5",
    "TripChainCity": "times = 'minutes'\ncommuting_decay = 1",
    "TaxSorting": "wages = { unskilled = 'w', skilled = 'w' }\nrents = 1\nhousing_supply = 1\n"
    "tax = { brackets = [[0, 0.1]] }\nsubstitution = 1.6\n"
    "income_elasticity = { unskilled = 7, skilled = 12 }\n"
    "rent_elasticity = { unskilled = -2, skilled = -3 }",
}


def parameters(function):
    """As in a `def`, with `=` for a default and the keywords of a typed dictionary spelt out."""
    found = {kind: [] for kind in type(inspect.Parameter.KEYWORD_ONLY)}
    for each in inspect.signature(function).parameters.values():
        annotation = each.annotation
        if each.kind is each.VAR_KEYWORD and isinstance(annotation, str):
            annotation = eval(annotation, inspect.unwrap(function).__globals__)
        if typing.get_origin(annotation) is typing.Unpack:
            (keywords,) = typing.get_args(annotation)
            found[each.KEYWORD_ONLY] += [f"{name}=" for name in sorted(keywords.__optional_keys__)]
            found[each.KEYWORD_ONLY] += sorted(keywords.__required_keys__)
        elif each.name != "self":
            found[each.kind].append(each.name + "=" * (each.default is not each.empty))
    by_position, either, more, by_name, more_by_name = found.values()
    return [
        *by_position,
        *["/"] * bool(by_position),
        *either,
        *(["*args"] if more else ["*"] * bool(by_name)),
        *by_name,
        *["**kwargs"] * bool(more_by_name),
    ]


def is_ours(thing):
    return isinstance(thing, type) and thing.__module__.split(".")[0] == "gravest"


@functools.cache
def own_members(kind):
    """What the class itself defines, annotates, or assigns to `self`."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(kind)))
    assigned = {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    }
    return {*vars(kind), *inspect.get_annotations(kind), *assigned}


def literals_in(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [word for each in typing.get_args(annotation) for word in literals_in(each)]


def python_names():
    """Each function's parameters, each class's members, and what catches each error."""
    public = {name: getattr(gv, name) for name in gv.__all__}
    public |= {f"plot.{name}": getattr(gv.plot, name) for name in gv.plot.__all__}
    calls, attributes = {}, {"gravest": [*public, "__version__"]}
    for name, thing in public.items():
        if inspect.isroutine(thing) or name in CONSTRUCTED:
            calls[name] = parameters(thing)
        if not isinstance(thing, type):
            continue
        members = {own for base in filter(is_ours, thing.__mro__) for own in own_members(base)}
        attributes[name] = sorted(own for own in members if own[0] != "_" or own in PROTOCOLS)
        for own in set(attributes[name]) - PROTOCOLS:
            member = getattr(thing, own, None)
            if callable(member):
                calls[f"{name}.{own}"] = parameters(member)
    bases = {
        name: [base.__name__ for base in thing.__mro__[1:-2]]
        for name, thing in public.items()
        if isinstance(thing, type) and issubclass(thing, Exception)
    }
    return {"calls": calls, "attributes": attributes, "bases": bases}


def run(*arguments):
    """What `python -m gravest` writes to standard error."""
    with (
        mock.patch.object(sys, "argv", ["gravest", *arguments]),
        contextlib.redirect_stderr(io.StringIO()) as errors,
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("gravest", run_name="__main__")
    return errors.getvalue()


def command_line():
    """Each command as a call, in which `--flag:value` takes a value; and each option's choices."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as called:
        run()
    commands, choices = {}, {}

    def visit(path, command):
        arguments, flags = [], []
        for each in command.params:
            default = "" if each.required else "="
            many = "..." * (each.multiple or each.nargs == -1)
            if each.param_type_name == "argument":
                arguments.append(f"{len(arguments) + 1}{many}{default}")
            else:
                value = "" if each.is_flag else ":value"
                spellings = each.opts + each.secondary_opts
                flags += [f"{flag}{value}{many}{default}" for flag in spellings]
            if words := literals_in(typing.get_type_hints(command.callback).get(each.name)):
                choices[f"{path} {max(each.opts, key=len)}"] = words
        commands[path] = [*arguments, "*", *flags]
        for name, own in getattr(command, "commands", {}).items():
            visit(f"{path} {name}", own)

    visit("gravest", typer.main.get_command(called.call_args.args[0]))
    return {"commands": commands, "choices": choices}


def study_keys():
    """The keys of each table, as the error for an unknown one lists them."""
    flows = "[flows]\nfile = 'f.csv'\n"
    estimate = f"{flows}[estimates.a]\nformula = 'flow ~ x'\n"
    studies = {
        "top": "@",
        "flows": f"{flows}@",
        "locations": f"{flows}[locations]\n@",
        "estimates": f"{estimate}@",
        "bands": f"{estimate}[bands]\n@",
    }
    for kind, needed in MODELS.items():
        model = f"{flows}[model]\nkind = '{kind}'\n{needed}\n"
        studies[f"{kind} model"] = f"{model}@"
        studies[f"{kind} scenarios"] = f"{model}[scenarios.a]\n@"
    urban, sorting = studies["UrbanCommuting scenarios"], studies["TaxSorting scenarios"]
    studies |= {
        "file by location": urban.replace("@", "productivity = { file = 'f.csv', @ }"),
        "file by pair": urban.replace("@", "commuting_cost = { @ }"),
        "progressive tax": sorting.replace("@", "tax = { @ }"),
        "bracket tax": sorting.replace("@", "tax = { brackets = [[0, 0.1]], @ }"),
        "by group": studies["TaxSorting model"].replace("@", "profit_shares = { @ }"),
        "service": studies["TripChainCity model"].replace("@", "services.a = { @ }"),
        "route weights": studies["TripChainCity model"].replace(
            "@",
            "[model.services.a]\nshare = 0.1\nattractiveness = 1\ndecay = 1\nroute_decay = 1\n"
            "route_weights = { @ }",
        ),
    }
    keys = {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "f.csv").touch()
        for table, text in studies.items():
            (study := Path(folder, "study.toml")).write_text(text.replace("@", "qqqq = 1"))
            error = run("run", str(study))
            listed = re.search(r"qqqq is not a key.* keys here are ((?:'\w+'(?:, )?)+)\.", error)
            assert listed, f"The keys of {table} are not all listed in: {error}"
            keys[table] = re.findall(r"\w+", listed[1])
    return {"study keys": keys}


def interface():
    return python_names() | command_line() | study_keys()


if __name__ == "__main__":
    sections = {
        section: {name: " ".join(words) for name, words in sorted(entries.items())}
        for section, entries in interface().items()
    }
    print(json.dumps(sections, indent=1))
