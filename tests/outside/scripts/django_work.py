"""Prints what Django's memcached backends do with each kind of timeout."""

import sys

from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache

BACKENDS = {
    "pylibmc": (PyLibMCCache, {}),
    "pylibmc-binary": (PyLibMCCache, {"binary": True}),
    "pymemcache": (PyMemcacheCache, {}),
}

for name, (backend, options) in BACKENDS.items():
    cache = backend(f"127.0.0.1:{sys.argv[1]}", {"OPTIONS": options})
    for timeout in (0, -1, None, 40 * 24 * 3600):
        cache.clear()
        cache.set("touched", "old", None)
        results = [
            cache.set("set", "value", timeout),
            cache.add("added", "value", timeout),
            cache.add("added", "again", timeout),
            cache.touch("touched", timeout),
            cache.get_or_set("made", "value", timeout),
        ]
        values = [cache.get(key) for key in ("set", "added", "touched", "made")]
        print(name, timeout, results, values)
