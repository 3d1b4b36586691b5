"""redis-py's client-side cache, through writes and a move of the key's slot."""

import sys
import time

from redis import Redis
from redis.cache import CacheConfig
from redis.cluster import RedisCluster

KEY = "{b}cached"
SLOT = 3300


def wait_until(what, condition):
    deadline = time.monotonic() + 50
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting until {what}")
        time.sleep(0.01)


def check_cached(reader, owner, value):
    """The reader comes to see a new value, and then keeps it without asking."""
    owner.set(KEY, value)
    wait_until(f"{value} is read", lambda: reader.get(KEY) == value)
    # An invalidation that crossed the read may cost one more.
    wait_until("it is cached", lambda: asks(reader, owner, value) == 0)


def asks(reader, owner, value):
    before = owner.info("stats")["keyspace_hits"]
    for _ in range(100):
        if reader.get(KEY) != value:
            sys.exit(f"{value} was followed by an older value")
    return owner.info("stats")["keyspace_hits"] - before


def main(source_port, target_port):
    source, target = (
        Redis("127.0.0.1", int(port)) for port in (source_port, target_port)
    )
    reader = RedisCluster(
        "127.0.0.1", int(source_port), protocol=3, cache_config=CacheConfig()
    )
    check_cached(reader, source, b"first")
    check_cached(reader, source, b"second")

    target_id = target.execute_command("CLUSTER", "MYID")
    source.execute_command(
        "CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", SLOT, SLOT, "NODE", target_id
    )
    wait_until(
        "the slot has moved", lambda: target.dbsize() == 1 and source.dbsize() == 0
    )
    check_cached(reader, target, b"moved")
    check_cached(reader, target, b"last")
    print("the cache followed")


if __name__ == "__main__":
    main(*sys.argv[1:])
