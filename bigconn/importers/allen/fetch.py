"""Fetching files over HTTP: with retries, and published only when whole and readable.

urllib3's retries miss a stream that is cut short, and an error page with status 200. So the loop
is here, around the whole attempt; with tenacity it is no shorter.
"""

import json
import random
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import requests
import urllib3
from tqdm import tqdm

from bigconn._version import __version__
from bigconn.errors import BigconnError, InputError
from bigconn.flags import get_logger
from bigconn.io.files.limits import TooLargeError
from bigconn.io.output import published_file

log = get_logger(__name__)

Check = Callable[[Path], object]

_FAILURES_IN_A_ROW = 12  # after which the service is taken to be down
_PASSING_STATUSES = (408, 425, 429)  # and every 5xx
_LONGEST_WAIT = 120  # seconds
_PIECE = 2**16  # bytes
_HEADERS = {"User-Agent": f"bigconn/{__version__}"}


class FetchError(BigconnError):
    """A file could not be had from the server."""


class _Passing(Exception):
    """A failure that another attempt may not meet."""

    def __init__(self, reason: str, wait: float = 0) -> None:
        super().__init__(reason)
        self.wait = wait


@dataclass(frozen=True)
class Fetcher:
    timeout: float  # seconds of silence
    retries: int
    backoff: float  # seconds before the first retry; it doubles each time
    stop: threading.Event = field(default_factory=threading.Event)

    def ensure(
        self, url: str, path: Path, read: Check, limit: int, convert: Check | None = None
    ) -> bool:
        """See to it that `path` passes `read`. Returns whether it had to be fetched."""
        if path.is_file():
            try:
                read(path)
                return False
            except TooLargeError:
                raise
            except (InputError, FetchError):
                log.warning("%s is broken, and will be fetched again.", path)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with published_file(path, force=True) as scratch:
                self._fetch(url, scratch, convert or read, limit)
        except FetchError as error:
            raise FetchError(f"Cannot fetch {path.name} from {url}: {error}.") from error
        return True

    def ensure_all(
        self,
        urls: dict[Path, str],
        read: Check,
        limit: int,
        jobs: int,
        convert: Check | None = None,
    ) -> None:
        """Fetch every file that can be had, then raise if any could not."""
        outcomes: list[bool] = []
        failures: list[FetchError] = []
        streak = 0
        pool = ThreadPoolExecutor(jobs)
        try:
            tasks = [
                pool.submit(self.ensure, url, path, read, limit, convert)
                for path, url in urls.items()
            ]
            bar = tqdm(as_completed(tasks), "Fetching", len(tasks), unit=" files", disable=None)
            with bar:
                for done, task in enumerate(bar, 1):
                    try:
                        outcomes.append(task.result())
                        streak = 0 if outcomes[-1] else streak
                    except FetchError as error:
                        failures.append(error)
                        if (streak := streak + 1) == _FAILURES_IN_A_ROW:
                            break
                    if bar.disable and done % max(len(tasks) // 10, 20) == 0:
                        log.info("%d of %d files", done, len(tasks))
        finally:
            self.stop.set()
            pool.shutdown(cancel_futures=True)
        fetched = sum(outcomes)
        log.info("Fetched %d files; %d were there already.", fetched, len(outcomes) - fetched)
        if failures:
            lines = "".join(f"\n  {failure}" for failure in failures[:5])
            raise FetchError(
                f"{len(urls) - len(outcomes):,} of {len(urls):,} files are still missing. Run the "
                f"same command again to fetch them, or drop experiments with --exclude-ids.{lines}"
            )

    def _fetch(self, url: str, scratch: Path, accept: Check, limit: int) -> None:
        """Put the reply, of at most `limit` bytes, in a file that `accept` may then rewrite.

        That raises InputError if the file is unreadable, and FetchError if asking again is no use.
        """
        for attempt in range(self.retries + 1):
            try:
                with scratch.open("wb") as file:
                    self._receive(url, file, limit)
                _check_kind(scratch)
                accept(scratch)
                return
            except TooLargeError as error:  # which is this machine's fault, and will not pass
                raise TooLargeError(str(error).replace(str(scratch), url)) from error
            except (_Passing, InputError) as error:
                reason = str(error).replace(str(scratch), "the reply").split(". ")[0]
                if attempt == self.retries:
                    raise FetchError(f"{reason} (attempts: {attempt + 1})") from error
                # The jitter keeps threads that failed together from returning together.
                pause = self.backoff * 2 ** min(attempt, 20) * random.uniform(1, 1.5)
                pause = min(max(pause, getattr(error, "wait", 0)), _LONGEST_WAIT)
                log.info("%s: %s. Trying again in %.1f s.", url, reason, pause)
                if self.stop.wait(pause):
                    raise FetchError("stopped") from error

    def _receive(self, url: str, file: IO[bytes], limit: int) -> None:
        try:
            with requests.get(url, headers=_HEADERS, timeout=self.timeout, stream=True) as reply:
                reason = f"the server answered {reply.status_code} {reply.reason}"
                if reply.status_code >= 500 or reply.status_code in _PASSING_STATUSES:
                    raise _Passing(reason, _seconds(reply.headers.get("Retry-After")))
                if not reply.ok:
                    raise FetchError(reason)
                for piece in reply.iter_content(_PIECE):
                    if self.stop.is_set():
                        raise FetchError("stopped")
                    if file.tell() + len(piece) > limit:
                        raise FetchError(f"the reply exceeds the {limit:,} bytes that it may need")
                    file.write(piece)
        except requests.exceptions.ChunkedEncodingError as error:
            raise _Passing(f"the reply was cut short, after {file.tell():,} bytes") from error
        except requests.RequestException as error:
            raise _Passing(f"no answer ({error})") from error


def _check_kind(path: Path) -> None:
    """Name the two things that the service sends, with status 200, in place of data."""
    with path.open("rb") as file:
        start = file.read(_PIECE).lstrip()
    if start.startswith(b"<"):
        raise _Passing("the server sent an HTML page in place of data")
    with suppress(ValueError, RecursionError):
        reply = json.loads(start)
        if isinstance(reply, dict) and reply.get("success") is False:
            raise FetchError(f"the server reports a failure, {str(reply.get('msg'))[:300]!r}")


def _seconds(retry_after: str | None) -> float:
    """The wait that a Retry-After header asks for, as a number or as a date."""
    with suppress(ValueError, urllib3.exceptions.InvalidHeader):
        return urllib3.Retry().parse_retry_after(retry_after or "")
    return 0
