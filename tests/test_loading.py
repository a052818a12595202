import gc
import subprocess
import sys

import pytest

from cqivformula.loading import briskly


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_is_left_as_it_was_even_after_an_error(enabled):
    @briskly
    def interrupted():
        assert not gc.isenabled()
        raise KeyboardInterrupt

    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(KeyboardInterrupt):
            interrupted()
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def test_what_the_user_froze_stays_frozen():
    gc.freeze()
    briskly(list)()
    assert gc.get_freeze_count() > 10_000


GARBAGE = """
import gc, weakref
class Cycle: pass
cycle = Cycle()
cycle.itself, alive = cycle, weakref.ref(cycle)
import cqivformula
del cycle
gc.collect()
print(gc.isenabled(), alive())
"""


def test_garbage_from_before_the_import_is_still_collected():
    printed = subprocess.check_output([sys.executable, "-c", GARBAGE], text=True)
    assert printed.split() == ["True", "None"]
