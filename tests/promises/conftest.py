import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent


@pytest.fixture(params=sorted(path.parent for path in HERE.glob("*/offered.json")), ids=lambda folder: folder.name)
def release(request):
    """The folder of what one release recorded."""
    return request.param


@pytest.fixture(scope="session")
def record():
    return SimpleNamespace(**runpy.run_path(str(HERE / "record.py")))
