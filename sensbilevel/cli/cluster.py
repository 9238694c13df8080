"""--scheduler: a Dask cluster as a concurrent.futures executor."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from sensbilevel.cli.terminal import note
from sensbilevel.errors import OptionError

CONNECT_SECONDS = 5  # A wrong address should be reported at once, and not after Dask's own long wait.


@contextmanager
def cluster_executor(address: str | None, workers: int) -> Iterator[Executor | None]:
    """The executor of the cluster at `address`, or None without an address. The cluster outlives the block."""
    if address is None:
        yield None
        return
    if workers != 1:
        raise OptionError("Give --workers or --scheduler, not both: a cluster has its own number of workers.")
    advice = "Give the address that `dask scheduler` prints, such as tcp://HOST:8786."
    if not address.strip():  # Dask would start a cluster of its own.
        raise OptionError(f"--scheduler is empty. {advice}")
    try:
        from distributed import Client
    except ImportError:
        raise OptionError(
            '--scheduler needs Dask, the optional extra "dask". Install it with `pip install distributed`, '
            "or use --workers on this machine."
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Which one depends on the protocol, and on who answers.
        raise OptionError(f"Cannot reach a Dask scheduler at {address}: {error}. {advice}") from error
    try:
        if not client.nthreads():
            note(f"The cluster at {address} has no workers yet. Waiting for one; Ctrl-C gives up.")
        # Tasks are timed and have deadlines, so Dask must not reuse the answer of an equal one.
        yield client.get_executor(pure=False)
    finally:
        client.close()
