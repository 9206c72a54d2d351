"""Settings for every test, the doctests included."""

import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

SOURCE = Path(__file__).parent / "python"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    phases=[Phase.explicit, Phase.generate, Phase.shrink],
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# A shell starts a background job deaf to Ctrl-C, and the tests that press it would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_ignore_collect(collection_path):
    """Only modules with examples are searched: `cli.pending.UNKNOWN` raises if it is inspected."""
    if collection_path.suffix == ".py" and collection_path.is_relative_to(SOURCE):
        return b">>>" not in collection_path.read_bytes() or None


def pytest_collection_finish():
    """What has been imported stays for good, so the garbage collector need not search it again."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))


def fail_if_skipped(report):
    if report.skipped and os.environ.get("SMALLAREA_NO_SKIP"):
        report.outcome = "failed"
        report.longrepr = f"SMALLAREA_NO_SKIP is set, and this would skip: {report.longrepr}"
    return report
