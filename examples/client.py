#!/usr/bin/env python3
"""A Ducky client that needs only the standard library. It follows "Writing a client" in PROTOCOL.md.

    cache = Client("127.0.0.1", span=32)                # for another machine, leave out the span
    cache.set(b"greeting", b"hello", seconds=60)
    cache.get_many([b"greeting", b"farewell"])          # {b"greeting": b"hello"}
    cache.increment(b"visits")                          # 1
    cache.get_or_compute(b"report", lambda: b"slow to make", seconds=300)

It uses the verbs that PROTOCOL.md marks: FETCH, PUT, REMOVE, RELEASE, COUNT, LEASE and RENEW. Each
`except NotSupportedError` falls back to the older verbs of Ducky 0.2. Leave those out if your daemon is newer.

usage: [DUCKY_AUTH=user:password] client.py HOST PORT get|set|del KEY      (set reads standard input)
"""

import itertools
import os
import re
import secrets
import select
import socket
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import quote_from_bytes

PART = 1024
# A datagram of this size needs no fragments on any IPv6 path.
DATAGRAM = 1232
# A tag and a PUT line take no more than this, apart from the key and the options.
PUT_LINE = 100
MAX_BATCH = 32768
DEFAULT_MAX_VALUE = 1 << 20
# How many parts are in flight at once. They fit in a default receive buffer, and in the daemon's reply limit.
WINDOW = 32
# The bounds of the wait before a retry, in seconds. The daemon may discard an upload that is silent for 0.5.
MIN_WAIT, MAX_WAIT = 0.01, 0.4
# This clock counts a suspend where it can, so that no write is retried after the daemon has forgotten it.
CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)

# Builds the request for a run of consecutive parts, without its tag.
Request = Callable[[range], bytes]


@dataclass(slots=True)
class Reply:
    code: int
    words: list[bytes]  # those after the code's name
    data: bytes  # the bytes of the value that follow the line, if any


class PasswordError(OSError):
    """The daemon wants a password, and got none or a wrong one."""


class NotSupportedError(OSError):
    """The daemon is too old for this request, and did not run it."""


class Client:
    """Use one for each thread. After a fork, both parent and child may keep using it.

    A key is 1 to 250 bytes. `seconds` is a lifetime, and 0 means no expiry. A call raises TimeoutError after `timeout`
    seconds, and a write may then have been carried out or not. Keep `timeout` under 30, so that the daemon recognizes
    every retry. `span` is how many KiB of a value share a datagram: 1 suits any network, and 32 suits loopback,
    where it moves large values five to ten times as fast.
    """

    def __init__(
        self, host: str, port: int = 20017, timeout: float = 10.0, auth: bytes | None = None, span: int = 1
    ) -> None:
        if not 1 <= span <= WINDOW:
            raise ValueError(f"a span is 1 to {WINDOW} parts")
        self.login = b"" if auth is None else auth_line(auth)
        # Resolved once: another address of the name may be another daemon.
        self.family, _, _, _, self.address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        self.timeout, self.span, self.wait = timeout, span, MIN_WAIT
        self._open()

    def close(self) -> None:
        self.socket.close()

    def get(self, key: bytes, accept_stale: bool = True) -> bytes | None:
        """Returns None for a miss. Only a memcached client can mark a value as stale."""
        self._begin_call()
        word = encoded(key)
        try:
            return self._download(
                lambda run, hold: b"FETCH %s %d %d %d %x" % (word, run.start, len(run), len(run), hold),
                self.span, accept_stale)
        except NotSupportedError:
            return self._download(lambda run, _: b"READ %s %d 1" % (plain(key), run.start))

    def set(self, key: bytes, value: bytes, seconds: int = 0, lease: int | None = None) -> bool:
        """Returns whether the value was stored. It is, unless `lease` is the token of a lease that has ended."""
        self._begin_call()
        word, condition = encoded(key), b"" if lease is None else b" lease=%d" % lease
        part = min(PART, self._room() - len(word) - len(condition))
        # Always send an option, such as part=. Without one, the daemon does not decode the key.
        options = b"%s part=%d" % (condition, part)
        try:
            reply = self._upload(
                lambda run: b"%s %d %d %d %d%s" % (word, seconds, len(value), run.start, len(run), options),
                value, part, self.span)
        except NotSupportedError:
            if lease is not None:
                raise
            # Such a daemon has no passwords and no short parts, so the AUTH line gives up its room.
            self.prefix = b""
            reply = self._upload(lambda run: b"%s %d %d %d" % (plain(key), seconds, len(value), run.start), value)
        return reply.code == 201

    def delete(self, key: bytes) -> bool:
        """Returns whether the key had a value."""
        self._begin_call()
        try:
            return self._ask(b"REMOVE %s %s" % (self._new_write(), encoded(key))).code == 202
        except NotSupportedError:
            return self._ask(b"ERASE %s %s" % (self._new_write(), plain(key))).code == 202

    def get_many(self, keys: Iterable[bytes]) -> dict[bytes, bytes]:
        """Returns the keys that have a value. Short values share datagrams, and each longer one is read by itself."""
        self._begin_call()
        wanted = list(keys)
        lines = [b"FETCH %s 0 1 1" % encoded(key) for key in wanted]
        values: dict[bytes, bytes | None] = {}
        try:
            for run, reply in self._exchange(lambda run: lines[run.start], range(len(lines)), pack=True):
                if reply.code == 508:
                    values[wanted[run.start]] = None
                elif int(reply.words[1]) <= PART:
                    values[wanted[run.start]] = reply.data
        except NotSupportedError:
            pass
        values |= {key: self.get(key) for key in wanted if key not in values}
        return {key: value for key in wanted if (value := values[key]) is not None}

    def set_many(self, values: Mapping[bytes, bytes], seconds: int = 0) -> None:
        """Stores short values in batches, and the others one at a time. After an error, some may have been stored."""
        entries = []
        for key, value in values.items():
            entry = b"%s %d %d\n%s\n" % (key, seconds, len(value), value)
            if is_plain(key) and len(entry) <= self._batch_limit():
                entries.append(entry)
            else:
                self.set(key, value, seconds)
        self._run_batches(entries)

    def delete_many(self, keys: Iterable[bytes]) -> int:
        """Returns how many of the keys had a value."""
        entries, removed = [], 0
        for key in keys:
            if is_plain(key):
                entries.append(key + b"\n")
            else:
                removed += self.delete(key)
        return removed + self._run_batches(entries)

    def increment(self, key: bytes, by: int = 1, seconds: int = 0) -> int:
        """Returns the counter's new value. `by` may be negative. Only a new counter gets the lifetime `seconds`."""
        self._begin_call()
        return int(self._ask(b"COUNT %s %s %+d %d" % (self._new_write(), encoded(key), by, seconds)).words[0])

    def lease(self, key: bytes, seconds: int) -> int | None:
        """Returns a token that lasts 1 to 60 seconds, or None if the key has a value or is leased already."""
        self._begin_call()
        reply = self._ask(b"LEASE %s %s %d" % (self._new_write(), encoded(key), seconds))
        return int(reply.words[0]) if reply.code == 200 else None

    def renew(self, key: bytes, token: int, seconds: int) -> bool:
        """Makes a lease last `seconds` from now, or ends it if that is 0. Returns whether the lease goes on."""
        self._begin_call()
        return self._ask(b"RENEW %s %d %d" % (encoded(key), token, seconds)).code == 207

    def get_or_compute(
        self, key: bytes, compute: Callable[[], bytes], seconds: int = 0, lease_seconds: int = 30
    ) -> bytes:
        """Returns the key's value. After a miss, one client computes and stores it while the others wait.

        The result is returned but not stored if `compute` outlasts `lease_seconds`, or the key is written meanwhile.
        """
        while (value := self.get(key, accept_stale=False)) is None:
            token = self.lease(key, lease_seconds)
            if token is None:
                time.sleep(0.05)
                continue
            try:
                value = compute()
                self.set(key, value, seconds, lease=token)
                return value
            except BaseException:
                self.renew(key, token, 0)
                raise
        return value

    def _open(self) -> None:
        self.socket = socket.socket(self.family, socket.SOCK_DGRAM)
        self.socket.connect(self.address)
        self.socket.setblocking(False)
        self.poller = select.poll()
        self.poller.register(self.socket, select.POLLIN)
        self.name = secrets.token_hex(8).encode()
        # One counter serves for tags, for the names of holds and for the numbers of writes.
        self.numbers = itertools.count(secrets.randbits(32))
        self.process = process()

    def _begin_call(self) -> None:
        # After a fork, the child must share no socket, name or tag with its parent.
        if self.process != process():
            self.socket.close()
            self._open()
        self.deadline = now() + self.timeout
        # What each datagram of this call starts with.
        self.prefix = self.login

    def _new_write(self) -> bytes:
        """The `client number` of a new write. Retries repeat it, so that the write runs only once."""
        return b"%s %d" % (self.name, next(self.numbers))

    def _room(self) -> int:
        """How many bytes a PUT has left for its key, its options and one part."""
        return DATAGRAM - len(self.login) - PUT_LINE

    def _batch_limit(self) -> int:
        """A batch cannot have short parts. So if a whole part does not fit, a batch must be less than one."""
        return MAX_BATCH if self._room() >= PART else self._room()

    def _run_batches(self, entries: list[bytes]) -> int:
        """Returns how many keys were removed."""
        removed = 0
        for batch in packed(entries, self._batch_limit()):
            self._begin_call()
            removed += int(self._upload(lambda run: b"MANY %d %d" % (len(batch), run.start), batch).words[1])
        return removed

    def _download(self, line: Callable[[range, int], bytes], span: int = 1, accept_stale: bool = True) -> bytes | None:
        """Reads a value. `line` builds the request for a run of parts, under the name of a hold."""
        while True:
            # The daemon keeps this version for us under that name, even if the key is overwritten.
            hold = next(self.numbers)
            first = self._ask(line(range(1), hold))
            if first.code == 508:
                return None
            size = int(first.words[1])
            try:
                if not accept_stale and first.words[6] == b"1":
                    return None
                if size <= PART:
                    return first.data
                value = bytearray(first.data.ljust(size))
                for run, reply in self._exchange(lambda run: line(run, hold), range(1, part_count(size)), span):
                    if reply.code == 508:
                        return None
                    # Another version or size: there was no hold, and the key was overwritten. Start again.
                    if reply.words[:2] != first.words[:2]:
                        break
                    value[run.start * PART:run.stop * PART] = reply.data
                else:
                    return bytes(value)
            finally:
                # It needs no retry, since a hold that is not used ends after a second.
                if first.code == 206 and size > PART:
                    self._send(b"#0 RELEASE %x\n" % hold)

    def _upload(self, arguments: Request, value: bytes, part: int = PART, span: int = 1) -> Reply:
        """Sends a PUT, and returns its result. `arguments` builds the words that follow `client number`."""
        write = self._new_write()

        def request(run: range) -> bytes:
            return b"PUT %s %s\n%s" % (write, arguments(run), value[run.start * part:run.stop * part])

        # If every part gets 204, the daemon has restarted. Then all are sent again, under the same number.
        while True:
            for _, reply in self._exchange(request, range(part_count(len(value), part)), span):
                if reply.code == 501:
                    write = self._new_write()
                    break
                if reply.code != 204:
                    return reply

    def _ask(self, line: bytes) -> Reply:
        """Sends one request until it is answered."""
        _, reply = next(self._exchange(lambda _: line, range(1)))
        return reply

    def _exchange(
        self, request: Request, parts: range, span: int = 1, pack: bool = False
    ) -> Iterator[tuple[range, Reply]]:
        """Requests `parts` in runs of `span`, and yields each run with its reply, until all have been answered.

        Each round sends a window of requests, and waits for their replies. With `pack`, the requests share datagrams.
        """
        queue = deque([parts[start:start + span] for start in range(0, len(parts), span)])
        missing = set(parts)
        # Every attempt has its own tag, so that a reply shows how long its round trip took, however late it is.
        sent: dict[bytes, tuple[range, float]] = {}
        while missing:
            round_start, missing_before = now(), len(missing)
            if round_start > self.deadline:
                raise TimeoutError("timed out")
            lines = []
            awaited: set[int] = set()
            while queue and len(awaited) + span <= WINDOW:
                run = queue.popleft()
                if not missing.isdisjoint(run):
                    tag = b"#%x" % next(self.numbers)
                    sent[tag] = run, round_start
                    lines.append(b"%s %s\n" % (tag, request(run)))
                    awaited.update(run)
            for datagram in packed(lines, DATAGRAM - len(self.prefix)) if pack else lines:
                self._send(datagram)

            # Each round waits twice as long as the last, until a reply shows how long a round trip takes.
            silence, self.wait = self.wait, min(2 * self.wait, MAX_WAIT)
            while awaited and (replies := self._receive(silence)) is not None:
                for tag, reply in replies:
                    # 502 and 510 mean "ask again later", which is what happens after no reply.
                    if tag not in sent or reply.code in (502, 510):
                        continue
                    if reply.code >= 500:
                        self._raise_if_failed(reply)
                    run, sent_at = sent.pop(tag)
                    self.wait = min(MIN_WAIT + 2 * (now() - sent_at), MAX_WAIT)
                    # The replies of one round arrive close together. After the first, a short silence means a loss.
                    if sent_at == round_start:
                        silence = max(MIN_WAIT, self.wait / 8)
                    missing.difference_update(run)
                    awaited.difference_update(run)
                    yield run, reply
            # For more than 1 MiB, the timeout counts from the last progress.
            if len(missing) < missing_before and len(parts) > DEFAULT_MAX_VALUE // PART:
                self.deadline = now() + self.timeout
            if lost := awaited & missing:
                # It may be the long datagrams that get lost, so send all the rest one part at a time.
                if span > 1:
                    lost, span = missing, 1
                    queue.clear()
                queue.extendleft(range(index, index + 1) for index in sorted(lost, reverse=True))

    def _send(self, lines: bytes) -> None:
        try:
            self.socket.send(self.prefix + lines)
        except BlockingIOError:
            # A full buffer is one more way to lose a datagram.
            pass

    def _receive(self, seconds: float) -> list[tuple[bytes, Reply]] | None:
        """Returns the replies in the next datagram, or None if none comes within `seconds`."""
        while True:
            try:
                return parse(self.socket.recv(65536))
            except BlockingIOError:
                if not self.poller.poll(1000 * seconds):
                    return None

    def _raise_if_failed(self, reply: Reply) -> None:
        if reply.code in (503, 505):
            raise NotSupportedError("not supported by this daemon")
        if reply.code == 504:
            limit = int(reply.words[0]) if reply.words else DEFAULT_MAX_VALUE
            raise ValueError(f"value too large: the limit is {limit} bytes")
        if reply.code == 513:
            raise ValueError("the value is not a counter")
        if reply.code == 516:
            raise PasswordError("the password is wrong" if self.prefix else "the daemon wants a password")
        if reply.code >= 500 and reply.code not in (501, 508, 512, 514, 515):
            raise OSError(f"the daemon refused the request with error {reply.code}")


def parse(datagram: bytes) -> list[tuple[bytes, Reply]]:
    """Returns each reply in a datagram, with its tag."""
    replies = []
    while datagram:
        line, _, datagram = datagram.partition(b"\n")
        # Ducky 0.2 answers the AUTH line too, without a tag.
        if not line.startswith(b"#"):
            continue
        tag, code, _, *words = line.split()
        data = b""
        if code in (b"203", b"206"):
            size, index, span = int(words[1]), int(words[2]), int(words[3]) if code == b"206" else 1
            length = min(span * PART, size - index * PART)
            data, datagram = datagram[:length], datagram[length + 1:]
        replies.append((tag, Reply(int(code), words, data)))
    return replies


def packed(pieces: list[bytes], limit: int) -> Iterator[bytes]:
    """Joins consecutive pieces into strings of up to `limit` bytes."""
    joined = b""
    for piece in pieces:
        if joined and len(joined) + len(piece) > limit:
            yield joined
            joined = b""
        joined += piece
    if joined:
        yield joined


def part_count(size: int, part: int = PART) -> int:
    return max(1, (size + part - 1) // part)


def encoded(key: bytes) -> bytes:
    if not 1 <= len(key) <= 250:
        raise ValueError("a key is 1 to 250 bytes")
    return quote_from_bytes(key, safe=b"/:").encode()


def is_plain(key: bytes) -> bool:
    """Whether the key can be sent without percent-encoding, as batches and the older verbs require."""
    return re.fullmatch(rb"[^ \t\r\n]{1,100}", key) is not None


def plain(key: bytes) -> bytes:
    if not is_plain(key):
        raise ValueError("for this daemon, a key is 1 to 100 bytes, with no blank or newline")
    return key


def auth_line(auth: bytes) -> bytes:
    if len(auth) > 255 or not re.fullmatch(rb"[^ \t:\0\r\n]+:[^\0\r\n]+", auth):
        raise ValueError("expected user:password, on one line of up to 255 bytes, with no blank in the user")
    return b"AUTH %s\n" % auth.replace(b":", b" ", 1)


def now() -> float:
    return time.clock_gettime(CLOCK)


forks = 0


def count_fork() -> None:
    global forks
    forks += 1


os.register_at_fork(after_in_child=count_fork)


def process() -> tuple[int, int]:
    """Differs in a child. A pid alone can be reused, and the count alone misses a fork made by C code."""
    return os.getpid(), forks


def main() -> int:
    if len(sys.argv) != 5 or sys.argv[3] not in ("get", "set", "del"):
        raise ValueError(__doc__.splitlines()[-1])
    client = Client(sys.argv[1], int(sys.argv[2]), auth=os.environb.get(b"DUCKY_AUTH", b"").rstrip(b"\r\n") or None)
    verb, key = sys.argv[3], os.fsencode(sys.argv[4])
    if verb == "set":
        client.set(key, sys.stdin.buffer.read())
        return 0
    if verb == "del":
        return 0 if client.delete(key) else 1
    value = client.get(key)
    sys.stdout.buffer.write(value or b"")
    return 1 if value is None else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (OSError, ValueError) as error:
        print(error, file=sys.stderr)
        sys.exit(2)
