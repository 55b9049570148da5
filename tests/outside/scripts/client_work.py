"""usage: client_work.py PORT SPAN AUTH CHECK... Runs the named checks of examples/client.py. AUTH may be empty."""

import random
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from client import Client, NotSupportedError

# Percent-encoding makes the last two 750 bytes long.
KEYS = [b"k", b"%41", b"A", b"MANY", b"if=absent", b"a b\r\n\0", b"k" * 101, b"k" * 250, b"%" * 250, b"\xff" * 250]


def connect() -> Client:
    return Client("127.0.0.1", int(sys.argv[1]), span=int(sys.argv[2]), auth=sys.argv[3].encode() or None)


def noise(size: int) -> bytes:
    return random.Random(size).randbytes(size)


@contextmanager
def raises(kind: type[Exception], message: str) -> Iterator[None]:
    try:
        yield
    except kind as error:
        assert message in str(error), error
    else:
        raise AssertionError(f"no {kind.__name__}")


def keys(client: Client) -> None:
    for key in KEYS:
        assert client.get(key) is None
        for size in 0, 1024, 1025, 5000:
            assert client.set(key, noise(size), 4_000_000_000)
            assert client.get(key) == noise(size)
    for key in KEYS:
        assert [client.delete(key), client.delete(key)] == [True, False]
    calls: list[Callable[[bytes], object]] = [client.get, client.delete, client.increment]
    for key in b"", b"k" * 251:
        for call in calls:
            with raises(ValueError, "1 to 250 bytes"):
                call(key)


def large(client: Client) -> None:
    for size in 32 * 1024, 33 * 1024 + 1, 200_000:
        client.set(b"large", noise(size))
        assert client.get(b"large") == noise(size)


def many(client: Client) -> None:
    values = {b"many:%d" % size: noise(size) for size in [*range(300), 1024, 1025, 32_740, 40_000]}
    values |= {key: b"#1 508 ERR_NO_DATA\n" + key for key in KEYS}
    client.set_many(values, 600)
    assert client.get_many([b"missing", *values, b"k"]) == values
    assert client.delete_many([b"missing", *values, b"k"]) == len(values)
    assert client.get_many(values) == {}
    client.set_many({})
    assert client.get_many([]) == {} and client.delete_many([]) == 0


def counters(client: Client) -> None:
    key = b"\xff" * 250
    assert [client.increment(key) for _ in range(50)] == list(range(1, 51))
    assert [client.increment(key, by) for by in (10, 0, -20, -100, 2**64 - 1)] == [60, 60, 40, 0, 2**64 - 1]
    client.set(key, b"text")
    with raises(ValueError, "not a counter"):
        client.increment(key)
    assert client.delete(key)


def leases(client: Client) -> None:
    key = b"%" * 250
    token = client.lease(key, 60)
    assert token is not None and client.lease(key, 60) is None and client.renew(key, token, 60)
    assert client.set(key, noise(3000), lease=token)
    assert client.lease(key, 60) is None and not client.renew(key, token, 60)
    assert not client.set(key, b"late", lease=token)
    assert client.get_or_compute(key, lambda: b"not needed") == noise(3000)
    assert client.delete(key)

    # A computation that fails ends its lease, and one whose key is deleted meanwhile stores nothing.
    with raises(ZeroDivisionError, ""):
        client.get_or_compute(key, lambda: b"%d" % (1 // 0), lease_seconds=60)
    token = client.lease(key, 60)
    assert token is not None and not client.renew(key, token, 0)
    assert client.get_or_compute(key, lambda: b"%d" % client.delete(key)) == b"0"
    assert client.get(key) is None
    with raises(OSError, "500"):
        client.lease(key, 61)


def crowd(client: Client) -> None:
    """Eight clients miss at once. It needs a direct connection, since a relay serves only one client."""
    computed = []

    def compute() -> bytes:
        computed.append(1)
        time.sleep(0.2)
        return b"report"

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: connect().get_or_compute(b"report", compute), range(8))) == {b"report"}
    assert computed == [1]


def stale(client: Client) -> None:
    """A memcached client has marked the key as stale."""
    assert client.get(b"stale") == b"old"
    assert client.get_or_compute(b"stale", lambda: b"new") == b"new" == client.get(b"stale")


def lifetimes(client: Client) -> None:
    """The caller checks that each of these keys has a lifetime of 600 seconds."""
    client.set(b"set", b"v", 600)
    client.set_many({b"batch": b"v", b"not plain": b"v"}, 600)
    client.increment(b"counter", 1, 600)
    client.increment(b"counter", 1, 6000)
    client.get_or_compute(b"computed", lambda: b"v", 600)


def older(client: Client) -> None:
    """The daemon is Ducky 0.2."""
    values = {b"k": b"", b"%41": noise(1024), b"\xff" * 100: noise(40_000)}
    client.set_many(values)
    assert client.get_many([b"A", *values]) == values
    assert [client.delete(b"k"), client.delete(b"k"), client.delete_many(values)] == [True, False, 2]
    for key in b"k" * 101, b"a b":
        with raises(ValueError, "1 to 100 bytes"):
            client.set(key, b"v")
    calls: list[Callable[[], object]] = [
        lambda: client.increment(b"k"),
        lambda: client.get_or_compute(b"k", lambda: b"v"),
        lambda: client.set(b"k", b"v", lease=1),
    ]
    for call in calls:
        with raises(NotSupportedError, "not supported"):
            call()
    assert client.get(b"k") is None


for name in sys.argv[4:]:
    globals()[name](connect())
print("ok")
