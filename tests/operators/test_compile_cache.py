"""A crash or a full disk can damage numba's files. The loop is then compiled afresh, and the files are rewritten."""

import numba
import pytest
import torch

from torchmm._backends.cpu import loops
from torchmm._backends.cpu.loops import Array, arguments

DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: bytes(reversed(data)),
    "a hole": lambda data: data[: len(data) // 8] + bytes(64) + data[len(data) // 8 + 64 :],
}


def count_up(start, stop, words, task):
    (values,) = arguments(words)
    for entry in range(start, stop):
        values[entry] = entry


def is_loaded_from_disk():
    loops._prepared.cache_clear()
    values = torch.zeros(5)
    loops.run(count_up, [Array(values, torch.float32, 5, written=True)], items=5, span=2, work=5)
    assert values.tolist() == [0, 1, 2, 3, 4]
    return loops._prepared(count_up, (torch.float32,), ())[0].cache_hits > 0


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_heals(suffix, damage, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not is_loaded_from_disk()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert not is_loaded_from_disk()
    assert is_loaded_from_disk()
