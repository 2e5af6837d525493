"""A pytest plug-in for runs on several ranks: one voice, and no rank left waiting."""

import faulthandler
import os
import time

import pytest

# When several ranks fail together, the lowest gets this long to report and abort.
HEAD_START_SECONDS = 2


class SeveralRanks:
    def __init__(self, config, comm):
        self.comm = comm
        capture = config.pluginmanager.getplugin("capturemanager")
        with capture.global_and_fixture_disabled():
            self.stderr = os.fdopen(os.dup(2), "w")

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionstart(self, session):
        if self.comm.rank:
            session.config.get_terminal_writer()._file = open(os.devnull, "w")  # noqa: SIM115

    def pytest_collection_modifyitems(self, config, items):
        case, kept = config.getoption("case"), {}
        for item in items:
            test = item.nodeid.partition("[")[0] if case else item.nodeid
            if item.get_closest_marker("parallel") and (case == "last" or test not in kept):
                kept[test] = item
        if (half := config.getoption("half")) is not None:
            kept = dict(list(kept.items())[half::2])
        config.hook.pytest_deselected(items=list(set(items) - set(kept.values())))
        items[:] = kept.values()

    @pytest.hookimpl(trylast=True)
    def pytest_runtest_teardown(self):
        self.comm.Barrier()  # So that a hang is blamed on the test that caused it.

    def pytest_collectreport(self, report):
        self.abort_if_failed(report)

    def pytest_runtest_logreport(self, report):
        self.abort_if_failed(report)

    def abort_if_failed(self, report):
        if not report.failed:
            return
        faulthandler.cancel_dump_traceback_later()
        time.sleep(HEAD_START_SECONDS * self.comm.rank)
        captured = "".join(f"\n--- {title} ---\n{text}" for title, text in report.sections)
        print(
            f"\n{report.longreprtext}{captured}\n"
            f"FAILED {report.nodeid} on rank {self.comm.rank} of {self.comm.size}",
            file=self.stderr,
            flush=True,
        )
        self.comm.Abort(1)

    # A rank blocked inside PETSc holds the GIL, which both of pytest-timeout's methods need.
    def pytest_timeout_set_timer(self, settings):
        seconds = settings.timeout + HEAD_START_SECONDS * self.comm.rank
        faulthandler.dump_traceback_later(seconds, exit=True, file=self.stderr)
        return True

    def pytest_timeout_cancel_timer(self):
        faulthandler.cancel_dump_traceback_later()
        return True
