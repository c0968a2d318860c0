"""A quick start for the workers of a command."""

import signal
import sys
import threading


def preload_workers() -> str:
    """Import torch once for all the workers, while this process imports it too, and say how to start them."""
    if sys.platform != "linux":
        return "spawn"  # elsewhere, forking after these imports is unsafe
    from multiprocessing import forkserver

    if threading.current_thread() is not threading.main_thread():
        return "spawn"  # only the main thread may set a signal handler
    forkserver.set_forkserver_preload(["nnrare.study.cluster.worker", "nnrare.study.audit", "nnrare.study.threads"])
    # The server and its workers inherit this, and so leave Ctrl-C to the command.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        forkserver.ensure_running()
    finally:
        signal.signal(signal.SIGINT, handler)
    return "forkserver"
