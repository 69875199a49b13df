import gc
import subprocess
import sys

import pytest

from nmar_jax.interpreter import unhindered


@pytest.mark.parametrize("is_on", [True, False])
def test_the_collector_is_left_as_it_was_even_after_an_error(is_on):
    def fail():
        raise ValueError(gc.isenabled())

    (gc.enable if is_on else gc.disable)()
    try:
        with pytest.raises(ValueError, match="False"):
            unhindered(fail, lasting=True)()
        assert gc.isenabled() == is_on
    finally:
        gc.enable()


@pytest.mark.parametrize("freezes", [True, False])
def test_only_what_the_user_froze_stays_frozen(freezes):
    script = f"""
import gc
from nmar_jax.interpreter import unhindered
{"gc.freeze()" * freezes}
unhindered(lambda: [[] for _ in range(100_000)], lasting=True)()
print(gc.get_freeze_count())
"""
    frozen = int(subprocess.check_output([sys.executable, "-c", script]))
    assert (1000 < frozen < 100_000) if freezes else frozen < 1000
