"""A folder's files change together, and only those that were written here and not edited."""

import json
from pathlib import Path

import pytest

import gravest as gv
from gravest._base._output import sha256, together, whole_file, whole_folder

RECORD = ".gravest-output.json"


def write(folder, **texts):
    with whole_folder(folder) as draft:
        for name, text in texts.items():
            (draft / name).write_text(text)


def contents(folder):
    return {
        str(path.relative_to(folder)): path.is_file() and path.read_text()
        for path in folder.rglob("*")
    }


@pytest.fixture
def out(tmp_path):
    write(tmp_path / "out", a="old", b="old", stale="old")
    return tmp_path / "out"


def test_a_rerun_replaces_and_removes_its_own_files(out):
    (out / "mine").write_text("mine")
    write(out, a="new", b="new")
    assert contents(out) | {RECORD: ""} == {"a": "new", "b": "new", "mine": "mine", RECORD: ""}


@pytest.mark.parametrize(("name", "cause"), [("b", "edited since"), ("c", "which no run wrote")])
def test_a_file_in_the_way_stops_everything_until_it_is_moved(out, name, cause):
    (out / name).write_text("mine")
    before = contents(out)
    with pytest.raises(gv.DataError, match=f"'{name}', {cause}"):
        write(out, a="new", b="new", c="new")
    assert contents(out) == before
    (out / name).rename(out / "moved")
    write(out, a="new", b="new", c="new")
    assert (out / name).read_text() == "new"


def test_an_edited_file_is_never_removed(out):
    (out / "stale").write_text("mine")
    with pytest.warns(gv.GravestWarning, match="Left 'stale'"):
        write(out, a="new")
    write(out, a="newer")
    assert (out / "stale").read_text() == "mine"


@pytest.mark.parametrize("name", ["a", RECORD])
def test_a_link_is_the_users(out, tmp_path, name):
    (out / name).symlink_to((out / name).rename(tmp_path / "elsewhere"))
    with pytest.raises(gv.DataError, match=f"'{name}'"):
        write(out, a="new")
    assert (out / name).is_symlink()


def test_a_record_reaches_no_other_folder_and_its_edits_are_kept(out, tmp_path):
    (mine := tmp_path / "mine").write_text("mine")
    record = json.loads((out / RECORD).read_text())
    record["files"] |= {"../mine": sha256(mine), str(mine): sha256(mine)}
    (out / RECORD).write_text(edited := json.dumps(record, indent=1) + "\n")
    with pytest.warns(gv.GravestWarning, match="had been edited"):
        write(out, a="new")
    assert mine.exists() and (out / ".gravest-output-edited.json").read_text() == edited


@pytest.mark.parametrize("locked", ["a", "b", "stale", RECORD])
def test_a_locked_file_is_named_and_nothing_changes(out, locked, monkeypatch):
    def refusing(real):
        def call(*paths, **options):
            if out / locked in paths:
                raise PermissionError(13, "Access is denied")
            return real(*paths, **options)

        return call

    before = contents(out)
    for method in ("replace", "unlink"):
        monkeypatch.setattr(Path, method, refusing(getattr(Path, method)))
    with pytest.raises(gv.DataError, match=f"{locked}: Access is denied.*close it"):
        write(out, a="new", added="new", b="new")
    assert contents(out) == before


@pytest.mark.parametrize("step", range(4))
@pytest.mark.parametrize("is_after", [False, True])
@pytest.mark.parametrize("folder", ["out", "new/deep"])
def test_an_interrupt_at_any_step_changes_nothing(out, step, is_after, folder, monkeypatch):
    real, calls = Path.replace, iter(range(100))

    def replace(source, target):
        if next(calls) != step:
            return real(source, target)
        if is_after:
            real(source, target)
        raise KeyboardInterrupt

    before = contents(out.parent)
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(KeyboardInterrupt):
        write(out.parent / folder, a="new", added="new", b="new")
    assert contents(out.parent) == before


def test_what_cannot_be_put_back_is_kept_where_the_error_says(out, monkeypatch):
    real, calls = Path.replace, iter(range(100))

    def replace(source, target):
        if next(calls):
            raise OSError(5, "Input/output error")
        return real(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(gv.DataError, match="Cannot put") as caught:
        write(out, a="new", b="new", stale="new")
    assert Path(str(caught.value).split("the earlier file is ")[1][:-1]).read_text() == "old"


def test_several_folders_go_back_together(out):
    before = contents(out.parent)
    with pytest.raises(KeyboardInterrupt), together():
        write(out, a="new")
        write(out / "inner", a="new")
        raise KeyboardInterrupt
    assert contents(out.parent) == before


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    path = tmp_path / "a"
    with pytest.raises(gv.DataError, match="exists"), whole_file(path, replace=False) as draft:
        draft.write_text("new")
        path.write_text("mine")
    assert contents(tmp_path) == {"a": "mine"}
