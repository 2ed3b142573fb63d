import pytest

from minsparse.cases import load_case


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Loads text or bytes from a file named sample.m."""
    path = tmp_path_factory.mktemp("cases") / "sample.m"

    def load(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_case(path)

    return load
