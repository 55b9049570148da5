"""Sets, deletes and reads with pymemcache's defaults until standard input ends."""

import itertools
import random
import select
import sys

from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheUnexpectedCloseError

client, draw = Client(sys.argv[1]), random.Random(1)
# What a read of each key may give besides a miss. A write that raised may or may not have been run.
allowed = {f"key{number}": set() for number in range(500)}
keys, restarts, was_connected = list(allowed), 0, True
for number in itertools.count():
    if number % 100 == 0 and select.select([sys.stdin], [], [], 0)[0]:
        break
    key, value, choice = draw.choice(keys), b"%d" % number, draw.random()
    try:
        if choice < 0.4:
            allowed[key].add(value)
            client.set(key, value)
            allowed[key] = {value}
        elif choice < 0.6:
            client.delete(key)
            allowed[key] = set()
        else:
            found = client.get(key)
            assert found is None or found in allowed[key], (key, found, allowed[key])
        was_connected = True
    except (OSError, MemcacheUnexpectedCloseError):
        restarts += was_connected
        was_connected = False
print(restarts, "restarts, no old value")
