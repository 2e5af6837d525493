"""A model of Linux's NFS client, as a FUSE file system over a local folder that is the server.

    python nfs_client.py SERVER MOUNT NAME LATENCY TRAIT...

Run each in mount and host-name namespaces of its own. Locks stay within one client, as they do
on a directory, or under `nolock` and Lustre's `localflock`. The traits, from nfs(5) and fs/nfs:

lookups  The name of a directory is trusted for a minute, unless that directory has been removed.
pages    Writes wait in the cache until the file is flushed. A page whose contents the client
         believes it knows is written back whole.

While SERVER/lose-writes-of-NAME exists, this client's writes are acknowledged and dropped.
"""

import os
import socket
import sys
import time
from dataclasses import dataclass, field

from fusepy import FUSE, Operations

PAGE = 4096
LOOKUP_SECONDS = 60


@dataclass
class Page:
    content: bytearray = field(default_factory=lambda: bytearray(PAGE))
    known: bool = False
    dirty: list = field(default_factory=list)


@dataclass
class CachedFile:
    size: int
    version: int
    pages: dict = field(default_factory=dict)


class Client(Operations):
    use_ns = True

    def __init__(self, server, name, latency, traits):
        self.root, self.latency, self.traits = os.open(server, os.O_PATH), latency, traits
        self.losing = os.path.join(server, f"lose-writes-of-{name}")
        self.lookups, self.files, self.handles = {}, {}, {}

    def folder(self, path):
        """A descriptor of the server's directory that this client takes `path` for."""
        if path == "/":
            return self.root
        if path in self.lookups and not self.trusts(path):
            self.forget(path)
        if path not in self.lookups:
            self.lookups[path] = os.open(self.entry(path), os.O_PATH | os.O_DIRECTORY), time.time()
        return self.lookups[path][0]

    def trusts(self, path):
        if "lookups" not in self.traits or path not in self.lookups:
            return False
        descriptor, when = self.lookups[path]
        return time.time() < when + LOOKUP_SECONDS and os.fstat(descriptor).st_nlink > 0

    def forget(self, path):
        for below in [name for name in self.lookups if f"{name}/".startswith(f"{path}/")]:
            os.close(self.lookups.pop(below)[0])

    def entry(self, path):
        parent, name = os.path.split(path)
        return f"/proc/self/fd/{self.folder(parent)}/{name}"

    def getattr(self, path, fi=None):
        if fi or self.trusts(path):
            found = os.fstat(fi.fh if fi else self.folder(path))
        else:
            found = os.stat(self.entry(path))
        kept = {key: getattr(found, key) for key in ("st_mode", "st_nlink", "st_size")}
        return {**kept, "st_mtime": found.st_mtime_ns}

    def readdir(self, path, fh):
        return [".", "..", *os.listdir(f"/proc/self/fd/{self.folder(path)}")]

    def mkdir(self, path, mode):
        os.mkdir(self.entry(path), mode)

    def rmdir(self, path):
        os.rmdir(self.entry(path))

    def unlink(self, path):
        os.unlink(self.entry(path))

    def rename(self, old, new):
        # Resolved now, since finding `new` may close a descriptor on the way to `old`.
        os.rename(os.path.realpath(self.entry(old)), self.entry(new))
        self.forget(old)

    def utimens(self, path, times=None):
        os.utime(self.entry(path))

    def create(self, path, mode, fi):
        os.close(os.open(self.entry(path), os.O_CREAT | fi.flags & os.O_EXCL, mode))
        return self.open(path, fi)

    def open(self, path, fi):
        """Close-to-open: the cache is dropped if someone else has changed the file."""
        fi.fh = os.open(self.entry(path), os.O_RDWR)
        found = os.fstat(fi.fh)
        cached = self.files.get(found.st_ino)
        if cached is None or (cached.size, cached.version) != (found.st_size, found.st_mtime_ns):
            cached = self.files[found.st_ino] = CachedFile(found.st_size, found.st_mtime_ns)
        self.handles[fi.fh] = cached, fi.flags & os.O_ACCMODE != os.O_WRONLY
        return 0

    def read(self, path, size, offset, fi):
        self.flush(path, fi)
        return os.pread(fi.fh, size, offset)

    def write(self, path, data, offset, fi):
        cached, readable = self.handles[fi.fh]
        for first in range(offset - offset % PAGE, offset + len(data), PAGE):
            page = cached.pages.setdefault(first, Page())
            start, stop = max(offset - first, 0), min(offset + len(data) - first, PAGE)
            length = min(max(cached.size - first, 0), PAGE)
            if not page.known and readable and length and not page.dirty:
                page.content[:], page.known = os.pread(fi.fh, PAGE, first).ljust(PAGE, b"\0"), True
            # Beyond what it takes for the end of the file, a client expects nothing but zeros.
            page.known |= length == 0 or (start == 0 and stop >= length)
            page.content[start:stop] = data[first + start - offset : first + stop - offset]
            whole = page.known and "pages" in self.traits
            page.dirty.append((0, max(stop, length)) if whole else (start, stop))
            cached.size = max(cached.size, first + stop)
        return len(data)

    def truncate(self, path, length, fi=None):
        if fi is None:
            return os.truncate(self.entry(path), length)
        self.flush(path, fi)
        os.ftruncate(fi.fh, length)
        cached = self.handles[fi.fh][0]
        cached.size, cached.version = length, os.fstat(fi.fh).st_mtime_ns

    def flush(self, path, fi):
        cached = self.handles[fi.fh][0]
        if not any(page.dirty for page in cached.pages.values()):
            return
        time.sleep(self.latency)
        for first, page in cached.pages.items():
            for start, stop in [] if os.path.exists(self.losing) else page.dirty:
                os.pwrite(fi.fh, page.content[start:stop], first + start)
            page.dirty.clear()
        cached.version = os.fstat(fi.fh).st_mtime_ns

    def fsync(self, path, datasync, fi):
        self.flush(path, fi)

    def release(self, path, fi):
        del self.handles[fi.fh]
        os.close(fi.fh)


def mount(server, mount_point, name, latency, *traits):
    socket.sethostname(name)
    # The kernel is to cache nothing itself.
    timeouts = dict.fromkeys(("entry_timeout", "attr_timeout", "negative_timeout"), 0)
    flags = dict.fromkeys(("raw_fi", "foreground", "nothreads", "direct_io", "hard_remove"), True)
    FUSE(Client(server, name, float(latency), traits), mount_point, **timeouts, **flags)


if __name__ == "__main__":
    mount(*sys.argv[1:])
