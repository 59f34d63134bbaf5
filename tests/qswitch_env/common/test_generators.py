import subprocess
import sys

import pytest

DRAWS = """
import importlib.util, random, sys
{first}
from qswitch_env.common.generators import seeded_global_generators
hooks = list(sys.meta_path)
with seeded_global_generators(1), seeded_global_generators(5):
    importlib.util.find_spec("torch")
    import torch
    print(torch.rand(1).item() == torch.rand(1, generator=torch.Generator().manual_seed(5)).item(), random.random())
assert all(hook in hooks or "qswitch" not in repr(hook) for hook in sys.meta_path)
"""


@pytest.mark.slow
def test_torch_is_seeded_even_if_it_is_imported_inside():
    early, late = (
        subprocess.check_output([sys.executable, "-c", DRAWS.format(first=first)], text=True)
        for first in ("import torch", "")
    )
    assert early == late and late.startswith("True")
