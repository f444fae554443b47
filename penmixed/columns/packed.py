"""Products with genotypes as a .bed file packs them, four to a byte, without decoding.

For each position of a byte, a table holds the sums over its four samples for all 256 values, and
for four vectors side by side. A variant then costs one look-up for each byte.
"""

import numpy as np

from penmixed.runtime.jit import kernel

COUNTS = np.array([2.0, 0.0, 1.0, 0.0])  # of the first allele, by code; 1 is a missing call
_LANES = 4
_STRIP = 16  # bytes of each variant at a time, so that their tables stay in the cache
_LOW_BITS = np.uint64(0x5555555555555555)
# Times a power of two, its top six bits tell which.
_DE_BRUIJN = 0x03F79D71B4CB0A89
_SAMPLE_OF_BIT = np.argsort([(_DE_BRUIJN << bit) % 2**64 >> 58 for bit in range(64)]) // 2


class PackedProducts:
    """Of some vectors over a file's samples. For each, `values` has what the four codes count."""

    def __init__(self, vectors: np.ndarray, values: np.ndarray) -> None:
        self._count, n = vectors.shape
        self._n_strips, groups = -(-n // (4 * _STRIP)), -(-self._count // _LANES)
        # Zeros for the padding, whatever bits it has.
        self._vectors = np.zeros((4 * _STRIP * self._n_strips, groups * _LANES))
        self._values = np.zeros((4, groups * _LANES))
        self._vectors[:n, : self._count], self._values[:, : self._count] = vectors.T, values.T

    def of(self, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For variants × bytes: the products with the values, and with the missing calls."""
        strips, (k, width) = self._in_strips(packed), (len(packed), self._vectors.shape[1])
        sums, gaps = np.zeros((width // _LANES, k, _LANES)), np.zeros((k, width))
        tables = np.empty(_STRIP * 256 * _LANES)
        for group, out in enumerate(sums):
            for s, strip in enumerate(strips):
                _tabulate(self._vectors[4 * _STRIP * s :], self._values, group * _LANES, tables)
                _look_up(strip, tables, out)
        _add_gaps(strips.view("<u8"), self._vectors, gaps)
        return sums.transpose(0, 2, 1).reshape(width, k)[: self._count], gaps.T[: self._count]

    def _in_strips(self, packed: np.ndarray) -> np.ndarray:
        whole, rest = divmod(packed.shape[1], _STRIP)
        strips, item = np.zeros((self._n_strips, len(packed), _STRIP), np.uint8), f"V{_STRIP}"
        if whole:
            strips.view(item)[:whole, :, 0] = packed[:, : whole * _STRIP].view(item).T
        strips[-1, :, :rest] = packed[:, whole * _STRIP :]
        return strips


@kernel
def _tabulate(vectors: np.ndarray, values: np.ndarray, first: int, tables: np.ndarray) -> None:
    """Each sample in turn makes the table of those before it four times as long."""
    for position in range(_STRIP):
        start, size = position * 256 * _LANES, _LANES
        for lane in range(_LANES):
            tables[start + lane] = 0.0
        for i in range(4 * position, 4 * position + 4):
            for code in range(3, -1, -1):
                a = vectors[i, first] * values[code, first]
                b = vectors[i, first + 1] * values[code, first + 1]
                c = vectors[i, first + 2] * values[code, first + 2]
                d = vectors[i, first + 3] * values[code, first + 3]
                source, target = tables[start:], tables[start + code * size :]
                for entry in range(size // _LANES):
                    k = _LANES * entry
                    target[k] = source[k] + a
                    target[k + 1] = source[k + 1] + b
                    target[k + 2] = source[k + 2] + c
                    target[k + 3] = source[k + 3] + d
            size *= 4


@kernel
def _look_up(strip: np.ndarray, tables: np.ndarray, out: np.ndarray) -> None:
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)  # unsigned: no test for wrapping
    for j in range(len(strip)):
        a = b = c = d = 0.0
        for position in range(_STRIP):
            k = (np.uint64(256 * position) + np.uint64(strip[j, position])) * np.uint64(_LANES)
            a += tables[k]
            b += tables[k + one]
            c += tables[k + two]
            d += tables[k + three]
        out[j, 0] += a
        out[j, 1] += b
        out[j, 2] += c
        out[j, 3] += d


@kernel
def _add_gaps(words: np.ndarray, vectors: np.ndarray, out: np.ndarray) -> None:
    """Missing calls are few, so finding them 32 samples at a time beats a second table."""
    one = np.uint64(1)
    for s in range(len(words)):
        for j in range(words.shape[1]):
            for w in range(_STRIP // 8):
                word = words[s, j, w]
                missing = word & ~(word >> one) & _LOW_BITS
                while missing:
                    others = missing & (missing - one)
                    key = ((missing ^ others) * np.uint64(_DE_BRUIJN)) >> np.uint64(58)
                    i, missing = 4 * _STRIP * s + 32 * w + _SAMPLE_OF_BIT[key], others
                    for lane in range(out.shape[1]):
                        out[j, lane] += vectors[i, lane]
