"""Usage: counters.py HOST:PORT COUNT

Creates COUNT counters with redis-py and increments them until SIGTERM. Fails on any
client error, and unless every counter then equals its acknowledged increments.
"""

import random
import signal
import sys
import threading

from redis.backoff import NoBackoff
from redis.cluster import RedisCluster
from redis.retry import Retry


def main():
    address, count = sys.argv[1], int(sys.argv[2])
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    # Redirections are still followed, but no retry hides an error.
    client = RedisCluster.from_url(f"redis://{address}", retry=Retry(NoBackoff(), 0))

    keys = [f"counter:{index}" for index in range(count)]
    client.mset_nonatomic(dict.fromkeys(keys, 0))
    acknowledged = dict.fromkeys(keys, 0)

    print("incrementing")
    while not stop.is_set():
        key = random.choice(keys)
        reply = client.incr(key)
        acknowledged[key] += 1
        if reply != acknowledged[key]:
            sys.exit(f"INCR {key} gave {reply}, not {acknowledged[key]}")

    for key, value in zip(keys, client.mget_nonatomic(keys), strict=True):
        if value != b"%d" % acknowledged[key]:
            sys.exit(f"{key} is {value}, not {acknowledged[key]}")
    print(f"{count} counters match {sum(acknowledged.values())} increments")


if __name__ == "__main__":
    main()
