"""The bytes that malloc has handed out. Unlike the resident size, they ignore fragmentation."""

import ctypes
import gc

import pytest

_FIELDS = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"


class _Mallinfo(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in _FIELDS.split()]


def bytes_in_use():
    if not (mallinfo := getattr(ctypes.CDLL(None), "mallinfo2", None)):
        pytest.skip("needs glibc 2.33 or later")
    mallinfo.restype = _Mallinfo
    gc.collect()
    info = mallinfo()
    return info.uordblks + info.hblkhd
