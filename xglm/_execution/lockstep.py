"""Several searches side by side, whose passes are made together so that they share what they read."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
Ask = Callable[[Any], Any]
_MOST_AT_ONCE = 512  # Each search needs a thread, to keep its place while it waits.


def in_lockstep(searches: Sequence[Callable[[Ask], T]], answer: Callable[..., Sequence[Any]]) -> list[T]:
    """The result of each search. Once all that are left have asked for something, `answer` gets it all in one call."""
    if len(searches) == 1:
        return [searches[0](lambda request: answer(request)[0])]
    if len(searches) > _MOST_AT_ONCE:
        half = len(searches) // 2
        return in_lockstep(searches[:half], answer) + in_lockstep(searches[half:], answer)
    requests: SimpleQueue[tuple[Any, Future[Any]] | None] = SimpleQueue()
    stopped: Future[Any] = Future()

    def map_reduce(request: Any) -> Any:
        reply: Future[Any] = Future()
        requests.put((request, reply))
        if stopped in wait([reply, stopped], return_when=FIRST_COMPLETED).done:
            raise CancelledError
        return reply.result()

    def run(search: Callable[[Ask], T]) -> T:
        try:
            return search(map_reduce)
        finally:
            requests.put(None)

    with ThreadPoolExecutor(len(searches)) as pool:
        try:
            results, left = [pool.submit(run, search) for search in searches], len(searches)
            while asked := [item for _ in range(left) if (item := requests.get()) is not None]:
                left = len(asked)
                for (_, reply), found in zip(asked, answer(*(request for request, _ in asked)), strict=True):
                    reply.set_result(found)
        finally:
            stopped.set_result(None)
    return [result.result() for result in results]
