"""Fonts for the scripts that matplotlib's own lacks, set on each text and never in its defaults."""

import re
from collections.abc import Sequence
from pathlib import Path

from matplotlib import font_manager
from matplotlib.ft2font import FaceFlags, FT2Font, StyleFlags
from matplotlib.text import Text


def make_readable(texts: Sequence[Text]) -> None:
    """Have these texts, which share a font and are escaped by `for_figure`, drawn as written."""
    for text in texts:
        # The user's settings may hand text to TeX, or leave the escape of a dollar sign showing.
        is_math = re.search(r"(?<!\\)\$", text.get_text())
        if not is_math and re.search(r"[^\x00-\x7f]|[\\%&#_^~{}<>|]", text.get_text()):
            text.set(usetex=False, parse_math=True)
    wanted = {character for text in texts for character in text.get_text()}
    if all(map(str.isascii, wanted)):
        return
    missing = wanted - _covered(font_manager.findfont(texts[0].get_fontproperties()), wanted)
    families, missing = _fallback_families(missing)
    unlisted = _unlisted_fonts() if missing else []
    for text in texts:
        characters = set(text.get_text())
        text.set_fontfamily([*dict.fromkeys([*text.get_fontfamily(), *families])])
        if missing & characters and (file := _font_with_all(characters, unlisted)):
            properties = text.get_fontproperties().copy()
            properties.set_file(file)
            text.set_fontproperties(properties)


def _fallback_families(missing: set[str]) -> tuple[list[str], set[str]]:
    """Few families that have these characters between them, and the characters that none has."""
    if not missing:
        return [], missing
    upright = [font for font in font_manager.fontManager.ttflist if font.style == "normal"]
    covered: dict[str, set[str]] = {}
    for font in sorted(upright, key=lambda f: ("Sans" not in f.name, f.name, f.weight != 400)):
        if font.name not in covered:
            covered[font.name] = _covered(font.fname, missing)
    families = []
    while missing:
        best = max(covered, key=lambda name: len(covered[name] & missing))
        if not covered[best] & missing:
            break
        families.append(best)
        missing = missing - covered[best]
    return families, missing


def _unlisted_fonts() -> list[str]:
    """matplotlib lists fonts once, and misses later ones. Such a font must set a text alone."""
    listed = {font.fname for font in font_manager.fontManager.ttflist}
    return sorted(set(font_manager.findSystemFonts()) - listed)


def _font_with_all(characters: set[str], files: list[str]) -> Path | None:
    able = [file for file in files if _covered(file, characters) == characters]
    plain = [file for file in able if FT2Font(file).style_flags == StyleFlags.NORMAL]
    return next(map(Path, plain + able), None)


def _covered(file: str, characters: set[str]) -> set[str]:
    try:
        font = FT2Font(file)
    except (OSError, RuntimeError):
        return set()
    # Last Resort has a box for every character, and matplotlib cannot draw bitmaps.
    is_placeholder = "lastresort" in font.family_name.lower().replace(" ", "")
    if is_placeholder or FaceFlags.SCALABLE not in font.face_flags:
        return set()
    return {character for character in characters if font.get_char_index(ord(character))}
