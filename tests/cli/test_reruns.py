"""No command loses a file of the user's, also in the folders of versions that kept no record."""

import json
import os
import shutil
from pathlib import Path

import pytest

import gravest as gv
from gravest.cli._demo import write_city
from gravest.cli.study import _run
from tests.cli.commands import run

READ = ["flows.csv", "--locations", "places.csv", "--unit", "km", "--out", "out"]
COMMANDS = {"estimate": ["estimate", *READ], "describe": ["describe", *READ]}
COMMANDS["run"] = ["run", "study.toml", "--out", "out"]
TABLES = {"estimate": "table.tex", "describe": "summary.tex", "run": "table.tex"}
STUDY = """
flows.file = "flows.csv"
locations = { file = "places.csv", unit = "km" }
estimates.A.formula = "flow ~ log(distance) | origin + destination"
"""
OUT = Path("out")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_flows(5000)
    Path("study.toml").write_text(STUDY)


def write_flows(people):
    city = gv.simulate_city(8, people)
    city.to_frame()[["origin", "destination", "flow"]].to_csv("flows.csv", index=False)
    city.locations.to_csv("places.csv")


def contents(folder=OUT):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def relabel(file):
    file.write_text(file.read_text("utf-8").replace(r"\toprule", r"\toprule % mine"), "utf-8")


@pytest.mark.parametrize("command", COMMANDS)
def test_an_edited_result_is_not_replaced(command, capsys):
    assert run(capsys, *COMMANDS[command])[0] == 0
    relabel(OUT / TABLES[command])
    before = contents()
    write_flows(6000)
    code, _, error = run(capsys, *COMMANDS[command])
    assert code == 1 and f"'{TABLES[command]}', edited since" in error and contents() == before


@pytest.mark.parametrize("command", COMMANDS)
def test_a_users_file_is_not_replaced(command, capsys):
    OUT.mkdir()
    (OUT / TABLES[command]).write_text("mine")
    assert run(capsys, *COMMANDS[command])[0] == 1
    assert contents() == {OUT / TABLES[command]: b"mine"}


def test_commands_share_a_folder_but_not_their_files(capsys):
    assert run(capsys, *COMMANDS["run"])[0] == 0
    before = contents()
    assert run(capsys, *COMMANDS["describe"])[0] == 0
    assert "'table.tex', which no run wrote" in run(capsys, *COMMANDS["estimate"])[2]
    assert before.items() < contents().items()


@pytest.mark.parametrize("command", ["estimate", "describe"])
def test_a_folder_without_a_record_is_rerun_into_and_copied(command, capsys):
    assert run(capsys, *COMMANDS[command][:-1], "first")[0] == 0
    Path(f"first/.gravest-{command}.json").unlink()
    relabel(Path("first", TABLES[command]))
    shutil.copytree("first", OUT)
    for file in OUT.iterdir():
        os.utime(file, (0, 0))
    (OUT / "mine.txt").write_text("mine")
    before = contents()
    write_flows(6000)
    code, _, error = run(capsys, *COMMANDS[command])
    assert code == 0 and "earlier-results" in error and (OUT / "mine.txt").exists()
    assert "% mine" not in (OUT / TABLES[command]).read_text("utf-8")
    assert set(before.values()) <= set(contents().values())
    assert "earlier-results" not in run(capsys, *COMMANDS[command])[2]


def test_without_a_record_content_and_times_show_the_users_files(capsys):
    assert run(capsys, *COMMANDS["estimate"])[0] == 0
    (OUT / ".gravest-estimate.json").unlink()
    relabel(OUT / "table.tex")
    (OUT / "gravity.png").write_text("mine")
    assert "has 'table.tex', which" in run(capsys, *COMMANDS["estimate"])[2]
    (OUT / "table.tex").rename("mine.tex")
    assert run(capsys, *COMMANDS["estimate"], "--formula", "flow ~ 1 | origin")[0] == 0
    assert (OUT / "gravity.png").read_text() == "mine" and not (OUT / "gravity.pdf").exists()


def test_a_study_from_before_records_held_their_own_hash(capsys):
    assert run(capsys, *COMMANDS["run"])[0] == 0
    before, file = contents(), OUT / "provenance.json"
    record = json.loads(file.read_text("utf-8"))
    del record["record_sha256"]
    file.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", "utf-8")
    assert run(capsys, *COMMANDS["run"])[0] == 0 and contents() == before


def test_a_result_that_is_now_an_input_is_not_replaced(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    OUT.mkdir()
    shutil.copy("places.csv", OUT / "by_location.csv")
    for out in ("~/out", "new/../out"):
        options = ["--locations", "out/by_location.csv", "--unit", "km", "--out", out]
        assert "would replace the input" in run(capsys, "describe", "flows.csv", *options)[2]


def test_init_replaces_nothing(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    Path("link.toml").symlink_to("nowhere")
    for out in ("~/study.toml", "link.toml", "new/../study.toml"):
        assert "exists already" in run(capsys, "init", "flows.csv", "--out", out)[2]
    assert Path("study.toml").read_text() == STUDY and Path("link.toml").is_symlink()


def test_the_demo_keeps_an_edited_study(capsys):
    study = write_city(OUT / "simulated-city")
    (study.parent / ".gravest-demo.json").unlink()
    assert write_city(study.parent) == study
    study.write_text("mine")
    before = contents()
    assert "'study.toml', edited since" in run(capsys, "demo", "--out", "out")[2]
    assert contents() == before


def test_the_demos_folders_appear_together(capsys, monkeypatch):
    def fail(*_):
        raise gv.DataError("Cannot write report.html")

    monkeypatch.setattr(_run, "run_study", fail)
    assert "report.html" in run(capsys, "demo", "--out", "out")[2] and not OUT.exists()
