# Three daemons behind one memcached address. See guides/several-machines.md.
# The proxy has no passwords of its own. Once one client has logged in to a daemon, all clients can use it.
ducky:
  listen: 127.0.0.1:22121
  hash: murmur
  # Consistent hashing: adding or losing a daemon moves only that daemon's share of the keys.
  distribution: ketama
  timeout: 500
  # Requests for a dead daemon's keys fail. If the keys moved to another daemon, an old value could come back later.
  auto_eject_hosts: false
  # ADDRESS:PORT:WEIGHT NAME. Keys are placed by name, so an address can change without moving them.
  servers:
    - 127.0.0.1:11211:1 first
    - 127.0.0.1:11212:1 second
    - 127.0.0.1:11213:1 third
