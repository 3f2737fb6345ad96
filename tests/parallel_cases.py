"""Tasks that worker processes import."""

import os
import time
from pathlib import Path


class Parcel:
    """Data that leaves a mark in a folder whenever a process receives it."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def __setstate__(self, state):
        self.__dict__.update(state)
        (self.folder / f"{os.getpid()}-{time.monotonic_ns()}").touch()


def process_id(parcel, item):
    time.sleep(0.05)
    return os.getpid()


def threads_and_helpers(shared, item):
    from threadpoolctl import threadpool_info

    from crsstat.parallel import Runtime

    threads = {pool["num_threads"] for pool in threadpool_info()}
    return threads, set(Runtime().map(process_id, None, range(2), "")) - {os.getpid()}


def announce_and_wait(folder, item):
    (Path(folder) / str(os.getpid())).touch()
    time.sleep(600)


def die_on_second_task(marker):
    """Make the first worker that starts a second task exit there, as a lost node would."""
    from crsstat import parallel

    plain, calls = parallel.one_thread, []

    def fatal():
        calls.append(1)
        if len(calls) == 2:
            try:
                Path(marker).touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        return plain()

    parallel.one_thread = fatal
