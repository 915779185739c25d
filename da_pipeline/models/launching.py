"""Starting a program, and making sure that it ends."""

import os
import signal
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_RUNNING: set[subprocess.Popen[bytes]] = set()


def launch(arguments: Sequence[str], folder: Path, log: Path, seconds: float | None) -> str | None:
    """Run the program to its end. Return what went wrong, if anything did."""
    with log.open("ab") as output:
        try:
            # In a group of its own, so that whatever it starts can be stopped with it.
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        except OSError as error:
            return f"{arguments[0]} cannot be started ({error.strerror})"
    _RUNNING.add(process)
    try:
        status = process.wait(seconds)
    except subprocess.TimeoutExpired:
        return f"it passed its time limit of {seconds:g} s"
    finally:
        _stop(process)
        _RUNNING.discard(process)
    if status < 0:
        return f"it was killed by signal {-status}"
    return f"it exited with status {status}" if status else None


def _stop(process: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError, PermissionError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
    process.wait()


def stop_all() -> None:
    """Stop the programs that this process's threads wait for. Ctrl-C does not reach them."""
    for process in list(_RUNNING):
        _stop(process)
