"""Fuzzing of the readers."""

import warnings

import numpy as np
from torch.testing import assert_close


def mutations(data, count, seed):
    """Seeded damage: bytes dropped, repeated, swapped, or replaced by troublesome ones."""
    rng = np.random.default_rng(seed)
    words = [
        b"",
        b"-",
        b"9" * 30,
        b"nan",
        b"1e999",
        b"\n",
        b",",
        b'"',
        b"[",
        b"]",
        b":",
        b"#",
        b" ",
    ]
    words += [b"\x00", b"\xff", b"0", b"7", b"/0", b"\r", "\u00b2".encode(), b"99999999"]
    for _ in range(count):
        changed = data
        for _ in range(rng.integers(1, 4)):
            i, j = sorted(rng.integers(len(changed) + 1, size=2))
            part = words[rng.integers(len(words))] if rng.random() < 0.8 else changed[i:j]
            changed = changed[:i] + part + changed[min(j, i + rng.integers(3)) :]
        yield changed


def loads_or_is_refused(read, path):
    """True if it loads, and then its rows are distributions."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            mdp = read(path)
    except ValueError as error:
        assert path.stem in str(error) or "memory" in str(error) or "GB" in str(error), error
        return False
    assert np.isfinite(mdp.optimal_return())
    if mdp.layout.width < 50:
        assert_close(mdp.kernel.sum(-1), mdp.layout.available.double())
    return True
