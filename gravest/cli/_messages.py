"""Spell the parts of the library's messages as flags, or as the keys of a study file."""

import json
import re
import shlex

from gravest._base._messages import HigherLimit, Keyword, Part, Remedy, parts_of

_FLAGS = {
    Remedy.MORE_MEMORY: "--memory",
    Remedy.POSITIVE_FLOWS: "--positive",
    Remedy.PPML: "PPML",
    Remedy.COMPONENTS: "fixed_effects.csv",
    Remedy.AREAS: "--area",
    Remedy.COUNT_ROWS: "--count-rows",
    Remedy.ONE_SECTOR: "--where",
    Remedy.SUM_SECTORS: "--duplicates sum in place of --sector",
}
_KEYS = _FLAGS | {
    Remedy.POSITIVE_FLOWS: "positive = true",
    Remedy.AREAS: "area under [locations]",
    Remedy.COUNT_ROWS: "count_rows = true",
    Remedy.ONE_SECTOR: "where under [flows]",
    Remedy.SUM_SECTORS: 'duplicates = "sum" in place of sector',
}


def with_flags(said: object) -> str:
    """`--missing zero` where Python has `missing='zero'`."""
    return "".join(map(_flag, parts_of(said)))


def with_keys(said: object) -> str:
    """`missing = "zero"` where Python has `missing='zero'`."""
    return "".join(map(_key, parts_of(said)))


def _flag(part: Part) -> str:
    if isinstance(part, Remedy):
        return _FLAGS[part]
    if isinstance(part, HigherLimit):
        return f"--limit {part.name}=..."
    if not isinstance(part, Keyword):
        return str(part)
    name, value = part.name.replace("_", "-"), part.value
    if value is None or value is True:
        return f"--{name}"
    if value is False:
        return f"--no-{name}, which is {part} in Python"
    if isinstance(value, list | tuple):
        return " ".join(_flag(Keyword(part.name, each)) for each in value)
    if part.name == "where":
        # Inside double quotes a shell would still act on these.
        is_safe = not re.search(r'[`$"\\]|!(?!=)', str(value))
        return f'--where "{value}"' if is_safe else f"--where {shlex.quote(str(value))}"
    is_one_word = re.fullmatch(r"[\w.+-]*\w", str(value))
    quoted = "'" + str(value).replace("'", "'\\''") + "'"
    return f"--{name} {value if is_one_word else quoted}"


def _key(part: Part) -> str:
    if isinstance(part, Remedy):
        return _KEYS[part]
    if not isinstance(part, Keyword):
        return _flag(part)
    name = part.name.replace("locations_", "locations.")
    if part.value is None:
        return "[locations]" if name == "locations" else name
    return f"{name} = {json.dumps(part.value, ensure_ascii=False)}"
