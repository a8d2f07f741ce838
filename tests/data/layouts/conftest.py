import csv

import pytest


@pytest.fixture
def saved(tmp_path):
    """Write text, or rows of cells, to a file."""

    def write(content, name="flows.csv", delimiter=","):
        path = tmp_path / name
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        elif name.endswith(".xlsx"):
            import pandas as pd

            pd.DataFrame(content).to_excel(path, header=False, index=False)
        else:
            with path.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file, delimiter=delimiter).writerows(content)
        return path

    return write
