import shutil

import pytest

from qswitch_env import load_switch


@pytest.fixture
def stored(in_tmp, request):
    """Unpacks what the test module's `RELEASE` wrote, and returns its switch."""
    shutil.unpack_archive(request.module.RELEASE / "stored.tar.xz")
    return load_switch("lab.json")
