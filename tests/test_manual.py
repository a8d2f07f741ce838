"""The manual's examples run, its printed results are true, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from docs.write_api import PAGE, reference
from gravest.cli._demo import write_city
from tests.cli.commands import run

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "data_raw/README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text("utf-8"), re.S | re.M)


def names(pages):
    return [str(page.relative_to(ROOT)) for page in pages]


@pytest.fixture(scope="module")
def city_files(tmp_path_factory):
    return write_city(tmp_path_factory.mktemp("city")).parent


@pytest.mark.parametrize("page", names(page for page in PAGES if blocks(page)))
def test_examples(page, city_files, tmp_path, monkeypatch, capsys, request):
    """A page's blocks run in order. A `text` block is part of what the one before it printed."""
    monkeypatch.chdir(shutil.copytree(city_files, tmp_path / "city"))
    variables, printed = {"__name__": "__main__"}, ""
    for language, code in blocks(ROOT / page):
        assert language in ("python", "pyi", "sh", "toml", "text", "stata", "r")
        if language == "python":
            if "get_data(" in code:
                request.getfixturevalue("data_folder")
            exec(compile(code, page, "exec"), variables)
            printed = capsys.readouterr().out
        elif language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code, "utf-8")
        elif language == "text":
            assert " ".join(code.split()) in " ".join(printed.split())
        for line in code.splitlines() if language == "sh" else ():
            command, *arguments = shlex.split(line, comments=True)
            assert command in ("gravest", "cd", "pip", "make")
            if command == "cd":
                monkeypatch.chdir(*arguments)
            elif command == "gravest":
                status, printed, errors = run(capsys, *arguments)
                assert not status, errors


def test_links_lead_to_files_and_headings():
    broken = []
    for page in PAGES:
        for link in re.findall(r'(?:\]\(|src=")([\w./#-]+)[)"]', page.read_text("utf-8")):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            if not target.is_file() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, link))
    assert not broken


def anchors(page):
    titles = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [name for name in names(PAGES[1:]) if f"({name})" not in readme] == []


def test_the_reference_is_up_to_date():
    assert PAGE.read_text("utf-8") == reference(), "Run `make api`."
