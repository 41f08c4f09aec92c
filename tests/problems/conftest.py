import tarfile
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def tntp(tmp_path_factory):
    archive = Path(__file__).parents[3] / "shared" / "data" / "tntp.tar.gz"
    if not archive.exists():
        pytest.skip("needs the archive of road networks, which is not part of the repository")
    folder = tmp_path_factory.mktemp("roads")
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")
    return folder / "tntp"
