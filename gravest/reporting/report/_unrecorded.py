"""Recognise the results of versions that kept no record of their files.

Such a file is known by how it begins and ends. That cannot show every edit, so it gets no hash,
and is copied before it is replaced.
"""

import re
from collections.abc import Collection
from pathlib import Path

from gravest._base._output import Hashes, explained, read_record

STUDY_RECORD = "provenance.json"

# By file name, or else by ending.
_FORMS = {
    "notes.txt": rb"(?:Flows: .*?\n)?\(1\) [^\n]*~[^\n]*\nObservations: .*\n",
    "table.csv": rb"column,model,term,label,estimate,se,t,p,ci_low,ci_high,.*\n",
    "fixed_effects.csv": rb"column,effect,level,value,component\n.*,[\d.-]*\n",
    "by_location.csv": rb"[^\n]*,residents,employment,own_share_of_residents,.*\n",
    "summary.csv": rb"statistic,[^\n]*\nlocations,.*\n",
    "transitions.csv": rb"[^\n,]*,0,[^\n]*\n0,.*\n",
    ".csv": rb"index,p5,p25,Median,p75,p95,Mean\n.*",
    ".tex": rb"% Needs \\usepackage\{booktabs, makecell, threeparttable\}\n"
    rb".*\\end\{(?:table|threeparttable)\}\s*",
    ".html": rb'<!doctype html>\n.{,2000}<div id="gravest-table".*</html>\n',
    ".md": rb"(?:\*\*[^\n]*\n\n)?\|  \| [^\n]*\n\|:--\|(?:[^\n]*\|\n)+(?:\n[^\n]+\n)?",
    # At 200 dots an inch, and without a date: neither is matplotlib's default.
    ".png": rb"\x89PNG.{,60}Matplotlib.{,80}pHYs\0\0\x1e\xc2.*IEND.{4}",
    ".pdf": rb"%PDF.*/Producer \(Matplotlib pdf backend [^)]*\) >>.*%%EOF\n",
}
_FIGURES = (".png", ".pdf")
# Fewer are more likely a user's copies than a folder of results.
_FEWEST_TABLES = 3
# Drawing a figure takes longer than this, and copying a folder does not.
_DRAWING_SECONDS = 0.02


def unrecorded_files(folder: Path, names: Collection[str]) -> Hashes:
    """Those of a command's files that it seems to have written, and that seem unedited."""
    study = read_record(folder / STUDY_RECORD) or {"files": {}}
    found = [folder / n for n in names if n not in study["files"] and _has_our_form(folder / n)]
    tables = [file for file in found if file.suffix not in _FIGURES]
    if len(tables) < _FEWEST_TABLES:
        return {}
    edited = _saved_later(tables, [file for file in found if file.suffix in _FIGURES])
    return {file.name: None for file in found if file not in edited}


def _has_our_form(file: Path) -> bool:
    if not file.is_file():
        return False
    with explained(file):
        content = file.read_bytes()
    if file.suffix not in _FIGURES:
        content = content.replace(b"\r\n", b"\n")
    form = _FORMS.get(file.name) or _FORMS[file.suffix]
    return re.fullmatch(form, content, re.DOTALL) is not None


def _saved_later(tables: list[Path], figures: list[Path]) -> list[Path]:
    """A run writes its tables before its figures. If most still show that, the rest were edited."""
    if not figures:
        return []
    drawn = [file.stat().st_mtime for file in figures]
    before = [file for file in tables if file.stat().st_mtime < min(drawn) - _DRAWING_SECONDS]
    if 2 * len(before) <= len(tables):
        return []
    return [file for file in tables if file.stat().st_mtime > min(drawn)]
