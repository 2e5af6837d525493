"""The share of this process's time that is spent in the Python interpreter, sampled by perf."""

import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Rare enough not to slow a timed run.
SAMPLES_A_SECOND = 199


@contextmanager
def sampling(samples: Path) -> Iterator[None]:
    """Record the body into `samples`, if perf is installed and permitted."""
    if not shutil.which("perf"):
        yield
        return
    command = ["perf", "record", "--quiet", "--no-buildid", "--event=cpu-clock"]
    command += [f"--freq={SAMPLES_A_SECOND}", f"--pid={os.getpid()}", f"--output={samples}"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as perf:
        time.sleep(1)  # For perf to attach. A sleeping process yields no samples.
        try:
            yield
        finally:
            perf.send_signal(signal.SIGINT)


def interpreter_share(samples: Path) -> float | None:
    """Samples in the interpreter's own binary, as against NumPy, PETSc, BLAS and the kernel."""
    if not samples.exists():
        return None
    command = ["perf", "script", "--fields=ip,dso", f"--input={samples}"]
    lines = subprocess.run(command, capture_output=True, text=True).stdout.splitlines()
    inside = [line for line in lines if re.search(r"/(lib)?python[0-9.]*(\.so[0-9.]*)?\)$", line)]
    return len(inside) / len(lines) if lines else None
