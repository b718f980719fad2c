import math
import timeit
import warnings

import pytest
from threadpoolctl import threadpool_limits

_SECONDS, _MOST_ROUNDS = 2.0, 500


@pytest.fixture
def measure(benchmark):
    """Time `function` warm and on one thread, for about two seconds, and return its result."""

    def run(group, name, function, *, peer=False):
        benchmark.group = group
        benchmark.extra_info.update(name=name, peer=peer)
        with threadpool_limits(1), warnings.catch_warnings():
            if peer:
                warnings.simplefilter("ignore")
            rounds = 1
            if not benchmark.disabled:
                seconds = timeit.timeit(function, number=1)
                rounds = min(math.ceil(_SECONDS / seconds), _MOST_ROUNDS)
            return benchmark.pedantic(function, rounds=rounds)

    run.note = lambda text: benchmark.extra_info.update(note=text)
    return run
