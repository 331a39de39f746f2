import pytest

from torch_eki.tables.read_table import read_table


@pytest.fixture
def table(tmp_path):
    """Read a text as a data file, and return its columns as lists."""

    def read(text, values="conc", inputs="time", **options):
        (tmp_path / "lab.csv").write_text(text, encoding="utf-8")
        return {name: c.tolist() for name, c in read_table(tmp_path / "lab.csv", values, inputs, **options).items()}

    return read
