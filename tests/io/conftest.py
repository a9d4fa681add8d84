import pytest

from filtrax.io.tables import Layout, read_dataset


@pytest.fixture
def read(tmp_path):
    def read(content, **layout):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(tmp_path / "t.csv", Layout(**layout))

    return read
