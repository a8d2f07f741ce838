"""Say the library's messages in the command line's terms."""

import re

_FLAGS = (
    "absent|area|area_unit|decimal|distance|duplicates|encoding|exposure|id|lat|locations|lon|"
    "locations_decimal|locations_encoding|locations_sheet|"
    "max_distance|missing|offset|own_distance|period|sheet|unlocated|weights|x|y"
)
_PHRASES = {
    "own=False": "--no-own, which is own=False in Python",
    "keep_singletons=True": "--keep-singletons",
    "flows.filter(positive=True), or gv.ppml": "--positive, or PPML",
    " in read_locations": "",
    "fit.components()": "fixed_effects.csv",
    "(max_distance)": "(--max-distance)",
    "Pass area_unit": "Pass --area-unit",
    "flows.filter(positive=True)": "--positive",
    "gv.resources(memory=...)": "--memory",
}
_STUDY_PHRASES = {
    "flows.filter(positive=True), or gv.ppml": "positive = true, or PPML",
    "flows.filter(positive=True)": "positive = true",
    "keep_singletons=True": "keep_singletons = true",
    " in read_locations": " under [locations]",
    "fit.components()": "fixed_effects.csv",
    "gv.resources(memory=...)": "--memory",
}
_RAISING = re.compile(r"gv\.resources\(limits=\{'(\w+)': \.\.\.\}\)")


def with_flags(message: str) -> str:
    """Turn `missing='zero'` into `--missing zero`."""

    def flag(match: re.Match[str]) -> str:
        value = match[2] or match[3] or ""
        shown = value if re.fullmatch(r"[\w.-]*\w", value) or not value else repr(value)
        return f"--{match[1].replace('_', '-')} {shown}".strip()

    message = re.sub(
        rf"(?<![\w.-])({_FLAGS})=(?:'([^']*)'|(\d[\d.]*\d|\d)|(?![=\w]))", flag, message
    )
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    return _RAISING.sub(r"--limit \1=...", message)


def with_keys(message: str) -> str:
    """Turn `missing='zero'` into `missing = "zero"`, as a study file has it."""
    message = re.sub(rf"(?<![\w.-])({_FLAGS}|own)=('[^']*'|\w*)", _key, message)
    for phrase, replacement in _STUDY_PHRASES.items():
        message = message.replace(phrase, replacement)
    return _RAISING.sub(r"--limit \1=...", message)


def _key(match: re.Match[str]) -> str:
    name = match[1].replace("locations_", "locations.")
    value = match[2].replace("'", '"').replace("False", "false")
    return f"{name} = {value}" if value else "[locations]" if name == "locations" else name
