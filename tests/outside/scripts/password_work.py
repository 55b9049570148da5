"""usage: password_work.py PORT AUTH. Uses examples/client.py with keys and values around each limit."""

import random
import sys

from client import Client

client = Client("127.0.0.1", int(sys.argv[1]), auth=sys.argv[2].encode())
for key in b"k", b"%41", b"k" * 100, b"%" * 100, b"\xff" * 100:
    for size in 0, 512, 513, 1024, 20_000:
        value = random.Random(size).randbytes(size)
        client.set(key, value, 4_000_000_000)
        assert client.get(key) == value
    assert [client.delete(key), client.delete(key), client.get(key)] == [True, False, None]
print("ok")
