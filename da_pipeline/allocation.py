"""Having the C library reuse the memory of large arrays."""

import ctypes
import platform

# These are glibc's numbers for the settings of `mallopt`.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
_KEPT_BYTES = 2**30


def reuse_freed_memory() -> None:
    """Keep freed memory for the next array. Call it only in a process that is wholly ours.

    glibc returns each large array to the system, which must then clear every page of the next one.
    Every tile has arrays of the same sizes, so that took a fifth of a run.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, value in ((_ARENA_MAX, 1), (_MMAP_MAX, 0), (_TRIM_THRESHOLD, _KEPT_BYTES)):
            ctypes.CDLL(None).mallopt(setting, value)
