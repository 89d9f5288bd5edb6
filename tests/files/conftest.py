import pytest

import ordination_xp as ox


@pytest.fixture
def read(tmp_path):
    """Write some text or bytes to a file, and read that."""

    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return ox.read_table(tmp_path / "table", **options)

    return read
