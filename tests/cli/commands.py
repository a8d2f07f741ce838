import pytest

from gravest.cli._main import main


def run(capsys, *arguments):
    """The exit status, the output and the errors of a `gravest` command."""
    with pytest.raises(SystemExit) as exit:
        main(list(arguments))
    return exit.value.code, *capsys.readouterr()
