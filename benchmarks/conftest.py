import warnings

import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture
def measure(benchmark):
    """Time `function` warm and on one thread, and return its result."""

    def run(group, name, function, *, peer=False):
        benchmark.group = group
        benchmark.extra_info.update(name=name, peer=peer)
        with threadpool_limits(1), warnings.catch_warnings():
            if peer:
                warnings.simplefilter("ignore")
            if not benchmark.disabled:
                function()
            return benchmark(function)

    run.note = lambda text: benchmark.extra_info.update(note=text)
    return run
