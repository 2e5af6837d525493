"""Calls from a real Jupyter kernel: the progress bar, results as HTML, and interrupting."""

import json
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import KernelManager
from support.launch import clean_environment

import pjbd

AWKWARD = "<b>$x$ & <script>alert(1)</script>"


@pytest.fixture
def run_cell(tmp_path):
    """Runs code in one kernel, and gives the type and the content of each output."""
    (tmp_path / "here").mkdir()
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (tmp_path / "here/kernel.json").write_text(json.dumps({"argv": argv, "language": "python"}))
    manager = KernelManager(
        kernel_name="here",
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[str(tmp_path)]),
        connection_file=str(tmp_path / "connection.json"),
    )
    # As for a user, Open MPI may start a daemon, which must outlive an interrupt.
    env = clean_environment({"IPYTHONDIR": tmp_path, "OMPI_MCA_ess_singleton_isolated": None})
    manager.start_kernel(cwd=tmp_path, env=env)
    client = manager.client()

    def run(code, interrupt_at=None):
        outputs = []

        def record(message):
            if message["msg_type"] not in ("status", "execute_input"):
                outputs.append((message["msg_type"], message["content"]))
            if interrupt_at and message["content"].get("text") == interrupt_at:
                manager.interrupt_kernel()

        client.execute_interactive(code, output_hook=record, timeout=120, stop_on_error=False)
        return outputs

    try:
        client.start_channels()
        client.wait_for_ready(timeout=120)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def cells(html):
    return [[cell.text for cell in row] for row in ElementTree.fromstring(html).iter("tr")]


def test_a_session_in_a_kernel(run_cell, tmp_path):
    outputs = run_cell("""
import numpy as np, pandas as pd, pjbd
A = pd.DataFrame(np.diag(np.arange(1, 31))).convert_dtypes()
pjbd.regularize("identity", "diff1", A[3], lambda_=1.0)
pjbd.gsvd(A, "identity", k=2)
""")
    kinds = [kind for kind, _ in outputs]
    assert kinds == ["display_data", *["update_display_data"] * (len(kinds) - 2), "execute_result"]
    shown = [content["data"] for _, content in outputs]
    assert any("<progress value=" in data.get("text/html", "") for data in shown)
    assert shown[-2] == {"text/plain": ""}
    header, *rows = cells(shown[-1]["text/html"])
    assert [float(row[header.index("sigma")]) for row in rows] == pytest.approx([30, 29])

    interrupted = """
import time
from pjbd.api.jobs import signals
from pjbd.api.jobs.job_control import JobControl
tick = JobControl.tick
def held(self, progress, snapshot):
    if progress.steps == 3:
        print("now", end="", flush=True)
        while not signals.pending():
            time.sleep(0.01)
    return tick(self, progress, snapshot)
JobControl.tick = held
pjbd.gsvd(A, "identity", k=2, out="run")
"""
    kind, content = run_cell(interrupted, interrupt_at="now")[-1]
    assert (kind, content["ename"]) == ("error", "KeyboardInterrupt")
    run_cell('JobControl.tick = tick; pjbd.gsvd(A, "identity", k=2, out="run", resume=True)')
    assert pjbd.load_result(tmp_path / "run").sigma == pytest.approx([30, 29])


def test_text_stays_text_in_every_kind_of_result(tmp_path):
    solved = pjbd.gsvd(np.diag(np.arange(1.0, 31)), "identity", k=20, out=tmp_path)
    smoothed = pjbd.regularize("identity", "diff1", np.arange(5.0), lambda_=2.0)
    stored = pjbd.load_result(tmp_path)
    stored.report["notes"] = [AWKWARD]
    noted = [replace(result, notes=(AWKWARD,)) for result in (solved, smoothed)]
    for result, first, rows in zip([*noted, stored], (30, 2, 30), (11, 1, 11), strict=True):
        html = result._repr_html_()
        assert ElementTree.fromstring(html)[-1].text == f"Note: {AWKWARD}"
        assert len(cells(html)) == 1 + rows
        assert pytest.approx(first) in [float(cell) for cell in cells(html)[1] if cell]
