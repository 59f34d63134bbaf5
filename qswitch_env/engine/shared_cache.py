"""Numba's disk cache, made safe for processes that compile one kernel for different types at the same time.

Left alone it can run the paper's model's code on the wider model's records, in two ways. Both fixes reach into Numba's
internals, which its public interface does not expose; the tests fail if either stops working.
"""

import itertools
import os
import secrets
from typing import Any

from numba.core.bytecode import FunctionIdentity
from numba.core.caching import FunctionCache
from numba.core.sigutils import normalize_signature


class SharedCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Two processes that save at once may take one file, so check that it holds the code for these types."""
        found = super().load_overload(sig, target_context)
        return found if found and found.signature.args == tuple(normalize_signature(sig)[0]) else None


def _own_symbol_numbers() -> None:
    """A symbol is named by counters that start alike in every process. Of two loaded with one name, the first runs."""
    FunctionIdentity._unique_ids = itertools.count(secrets.randbits(48))


_own_symbol_numbers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_own_symbol_numbers)
