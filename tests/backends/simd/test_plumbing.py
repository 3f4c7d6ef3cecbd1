"""The layout of a workspace, the cache on disk, and the sharing of samples among threads."""

import importlib.util
import sys
import threading
import types

import numpy as np
import pytest
import torch

from cfquant.backends.simd import cache, threads
from cfquant.backends.simd.targets import WIDEST_VECTOR
from cfquant.backends.simd.threads import for_kernels_only, run_in_threads
from tests.backends.simd.probe import LAYOUTS, Copy, Work

LAYOUT = LAYOUTS[64]
VALUES = {"rows": 3, "columns": 17, "factor": 1.0, "wasteful": False, "count": 2}


def offsets(words):
    names = ("z", "summands", "totals", "unused", "copies")
    return [int(words[LAYOUT.index[Work, name]]) for name in names]


@pytest.mark.parametrize(("wasteful", "unused"), [(False, 0), (True, 3 * 32 * 16)])
def test_tables_follow_one_another_with_padded_rows(wasteful, unused):
    words = LAYOUT.words(VALUES | {"wasteful": wasteful}, itemsize=4, width=16)
    assert list(np.diff(offsets(words))) == [3 * 32 * 8, 3 * 16 * 4, 16 * 4, unused]
    assert words[LAYOUT.index[Copy]] == 3 * 32 * 4
    assert LAYOUT.workspace_bytes(words) >= offsets(words)[-1] + 2 * 3 * 32 * 4


def test_short_tables_stay_aligned():
    words = LAYOUT.words(VALUES | {"rows": 1, "columns": 1}, itemsize=4, width=8)
    assert not any(offset % WIDEST_VECTOR for offset in offsets(words))


def test_sizes_within_a_room_share_the_words_that_it_fixes():
    room = {"rows": 16, "columns": 32}
    places = [LAYOUT.index[key] for key in LAYOUT.fixed_by(room)]
    small, large = (
        LAYOUT.words(VALUES | sizes, 4, 16, room) for sizes in ({}, room | {"count": 9})
    )
    assert len(places) == 6
    assert list(small[places]) == list(large[places])
    assert LAYOUT.workspace_bytes(small) < LAYOUT.workspace_bytes(large)


@pytest.fixture
def cache_for(tmp_path, monkeypatch):
    """Makes the cache of a function in a small package, as a new process would."""
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    (tmp_path / "own.py").write_text('def f():\n    """\nfrom cfquant.used import g\n"""\n')
    for name in ("used", "unused"):
        (tmp_path / f"{name}.py").touch()
    specification = importlib.util.spec_from_file_location("own", tmp_path / "own.py")
    specification.loader.exec_module(module := importlib.util.module_from_spec(specification))

    def make():
        cache.source_digest.cache_clear()
        return cache.CodeCache(module.f)

    yield make
    cache.source_digest.cache_clear()


@pytest.mark.parametrize(
    ("changed", "served"), [("own", None), ("used", None), ("unused", b"code")]
)
def test_code_goes_stale_with_any_source_that_it_imports(changed, served, cache_for, tmp_path):
    cache_for().write("key", b"code")
    assert (cache_for().read("key"), cache_for().read("other")) == (b"code", None)
    with (tmp_path / f"{changed}.py").open("a") as file:
        file.write("# edited\n")
    assert cache_for().read("key") == served


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: data[:-1] + b"!"])
def test_damaged_code_is_not_served(damage, cache_for):
    (code_cache := cache_for()).write("key", b"code")
    path = code_cache._path("key")
    path.write_bytes(damage(path.read_bytes()))
    assert code_cache.read("key") is None


@pytest.mark.parametrize("samples", [0, 1, 7, 1000])
def test_each_sample_is_taken_once(samples, two_threads):
    taken = []
    run_in_threads(lambda first, last: taken.extend(range(first, last)), samples, least_share=2)
    assert sorted(taken) == list(range(samples))


def test_a_helpers_error_reaches_the_caller(two_threads):
    caller, both = threading.get_ident(), threading.Barrier(2, timeout=60)

    def work(first, last):
        if first < 2:
            both.wait()
            if threading.get_ident() != caller:
                raise KeyError(first)

    with pytest.raises(KeyError):
        run_in_threads(work, 8, least_share=1)


@pytest.mark.parametrize(("seconds", "most"), [(0.3, 1), (0.02, 5), (1e-5, 99)])
def test_slow_samples_come_in_shares_that_let_ctrl_c_through(seconds, most, monkeypatch):
    shares = []
    clock = types.SimpleNamespace(perf_counter=lambda: seconds * sum(shares))
    monkeypatch.setattr(threads, "time", clock)
    run_in_threads(lambda first, last: shares.append(last - first), 100, least_share=1)
    assert (sum(shares), max(shares)) == (100, most)


@pytest.mark.skipif(sys.platform != "linux", reason="other builds may hide their OpenMP")
def test_kernels_keep_their_threads_while_pytorch_gives_up_its_own(two_threads):
    both = threading.Barrier(2, timeout=60)
    with for_kernels_only(), for_kernels_only():
        assert torch.get_num_threads() == 1
        run_in_threads(lambda *_: both.wait(), 2, least_share=1)
    assert torch.get_num_threads() == 2
